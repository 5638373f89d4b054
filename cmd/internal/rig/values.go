package rig

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/byteclock/byteclock/internal/suggest"
)

// written is a flag's value as the user gave it.
type written struct{ text string }

func (w *written) String() string { return w.text }
func (*written) Type() string     { return "value" }

// cutRange splits "first-last", also where an editor has made a dash of the hyphen.
func cutRange(text string) (first, last string, isRange bool) {
	first, last, isRange = strings.Cut(strings.ReplaceAll(text, "–", "-"), "-")
	return strings.TrimSpace(first), strings.TrimSpace(last), isRange
}

// Addresses is one address, a range "first-last", or every address of a prefix.
type Addresses struct {
	written
	first, last netip.Addr
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.Trim(text, "[] "))
	return addr.Unmap(), err
}

// Set reads the value.
func (a *Addresses) Set(text string) (err error) {
	*a = Addresses{written: written{text}}
	// An interface's name, as a zone, may hold a hyphen.
	if a.first, err = parseAddr(text); err == nil || text == "" {
		return nil
	}
	if prefix, err := netip.ParsePrefix(text); err == nil {
		if prefix != prefix.Masked() {
			return fmt.Errorf("%s is neither one address nor a whole network; write %v or %v", text, prefix.Addr(), prefix.Masked())
		}
		a.first, a.last = prefix.Addr(), lastOf(prefix)
		return nil
	}
	first, last, _ := cutRange(text)
	if a.first, err = parseAddr(first); err == nil {
		a.last, err = parseAddr(last)
	}
	if err != nil {
		return fmt.Errorf("%q is not an IP address, or a range such as 10.0.0.1-10.0.0.9 or 10.1.0.0/16", text)
	}
	return nil
}

// UnmarshalText is Set for a file.
func (a *Addresses) UnmarshalText(text []byte) error { return a.Set(string(text)) }

func lastOf(prefix netip.Prefix) netip.Addr {
	bytes := prefix.Addr().AsSlice()
	for bit := prefix.Bits(); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return last
}

// Numbers is one 16-bit number, or a range "first-last".
type Numbers struct {
	written
	first, last uint16
}

// Set reads the value.
func (n *Numbers) Set(text string) error {
	first, last, isRange := cutRange(text)
	low, err := parseNumber(first, 16)
	var high uint64
	if err == nil && isRange {
		high, err = parseNumber(last, 16)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%q is not a whole number up to 65535, or a range such as 100-199", text)
	case isRange && (low == 0 || high < low):
		return fmt.Errorf("the range %s must count upwards, from 1 or more", text)
	}
	*n = Numbers{written{text}, uint16(low), uint16(high)}
	return nil
}

// parseNumber takes decimal, or hexadecimal after 0x.
func parseNumber(text string, bits int) (uint64, error) {
	if digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x"); isHex {
		return strconv.ParseUint(digits, 16, bits)
	}
	return strconv.ParseUint(strings.TrimPrefix(text, "+"), 10, bits)
}

// UnmarshalText is Set for a file.
func (n *Numbers) UnmarshalText(text []byte) error { return n.Set(string(text)) }

func (n *Numbers) applyTo(first, last *uint16) {
	if n.first != 0 {
		*first, *last = n.first, n.last
	}
}

// CodePoint is a DSCP, by number or by its name in the IANA registry.
type CodePoint struct {
	written
	value uint8
}

// Set reads the value.
func (c *CodePoint) Set(text string) error {
	points := map[string]uint64{"be": 0, "df": 0, "default": 0, "le": 1, "va": 44, "voice-admit": 44, "ef": 46}
	names := []string{"be", "le", "va", "ef"}
	for class := range uint64(8) {
		names = append(names, fmt.Sprint("cs", class))
		points[names[len(names)-1]] = 8 * class
		for drop := uint64(1); drop <= 3 && class >= 1 && class <= 4; drop++ {
			names = append(names, fmt.Sprint("af", 10*class+drop))
			points[names[len(names)-1]] = 8*class + 2*drop
		}
	}
	value, named := points[strings.ToLower(text)]
	if !named {
		var err error
		if value, err = parseNumber(text, 64); err != nil {
			return fmt.Errorf("%q is not a DSCP name or a number from 0 to 63; %s", text, suggest.Hint(strings.ToLower(text), names))
		}
	}
	if value > 63 {
		return fmt.Errorf("%s is not a DSCP, which must be 0 to 63", text)
	}
	*c = CodePoint{written{text}, uint8(value)}
	return nil
}

// UnmarshalText is Set for a file.
func (c *CodePoint) UnmarshalText(text []byte) error { return c.Set(string(text)) }
