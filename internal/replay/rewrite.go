package replay

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
)

const (
	macLen = 6
	// maxRules keeps the search through them short.
	maxRules = 1024
)

// Rules replace addresses. The first that matches an address is used.
type Rules []rule

// rule gives an address that begins with from's first bits those of to.
type rule struct{ from, to prefix }

// prefix is the first bits of a MAC, IPv4 or IPv6 address.
type prefix struct {
	address []byte
	bits    int
}

// ParseRules reads a list such as "10.0.0.0/24=192.0.2.0/24,10.1.1.1=192.0.2.9".
func ParseRules(text string) (rules Rules, err error) {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		from, to, found := strings.Cut(item, "=")
		if !found {
			return nil, fmt.Errorf("%q is not OLD=NEW, as in 10.0.0.0/24=192.0.2.0/24", strings.TrimSpace(item))
		}
		var r rule
		if r.from, err = parsePrefix(from); err != nil {
			return nil, err
		}
		if r.to, err = parsePrefix(to); err != nil {
			return nil, err
		}
		if len(r.from.address) != len(r.to.address) {
			return nil, fmt.Errorf("%q: both sides must be IPv4, IPv6 or MAC addresses alike", strings.TrimSpace(item))
		}
		if rules = append(rules, r); len(rules) > maxRules {
			return nil, fmt.Errorf("more than %d rules", maxRules)
		}
	}
	return rules, nil
}

func parsePrefix(text string) (prefix, error) {
	text = strings.TrimSpace(text)
	if network, err := netip.ParsePrefix(text); err == nil {
		return prefix{network.Addr().AsSlice(), network.Bits()}, nil
	}
	if address, err := netip.ParseAddr(text); err == nil {
		return prefix{address.AsSlice(), address.BitLen()}, nil
	}
	if mac, err := net.ParseMAC(text); err == nil && len(mac) == macLen {
		return prefix{mac, 8 * macLen}, nil
	}
	return prefix{}, fmt.Errorf("%q is not an IP address, a prefix or a MAC address", text)
}

// mask returns the prefix's bits within byte i.
func (p prefix) mask(i int) byte { return ^(0xff >> min(max(p.bits-8*i, 0), 8)) }

func (p prefix) contains(address []byte) bool {
	if len(address) != len(p.address) {
		return false
	}
	for i, b := range address {
		if (b^p.address[i])&p.mask(i) != 0 {
			return false
		}
	}
	return true
}

// replace rewrites one address in place, and adjusts the checksums that cover it.
func (rules Rules) replace(address []byte, checksums ...[]byte) bool {
	i := slices.IndexFunc(rules, func(r rule) bool { return r.from.contains(address) })
	if i < 0 {
		return false
	}
	to, before := rules[i].to, ether.Sum(address, 0)
	for i := range address {
		address[i] = address[i]&^to.mask(i) | to.address[i]&to.mask(i)
	}
	for _, checksum := range checksums {
		if checksum != nil { // RFC 1624, equation 3. One that was wrong stays wrong.
			sum := ether.Sum(address, ether.Sum([]byte{^checksum[0], ^checksum[1]}, ^before))
			put16(checksum, int(ether.Complement(sum)))
		}
	}
	return true
}

// apply rewrites the addresses that the network acts on: those of the Ethernet
// header, and of ARP or the outermost IP header. It reports whether any matched.
func (rules Rules) apply(f *dissect.Frame) (matched bool) {
	if len(rules) == 0 || len(f.Data) < ether.HeaderLen {
		return false
	}
	replace := func(at, size int, checksums ...[]byte) {
		matched = rules.replace(f.Data[at:at+size], checksums...) || matched
	}
	replace(0, macLen)
	replace(macLen, macLen)
	o, isIP := outermost(f)
	switch arp := ether.HeaderLen + int(describe(f).tags); {
	case isIP && o.IPv6:
		checksum := transportChecksum(o, f.Data)
		replace(o.Network+8, net.IPv6len, checksum)
		if slices.ContainsFunc(o.extensions, func(h dissect.Header) bool { return finalDestination(h, f.Data[h.Offset:]) != nil }) {
			checksum = nil
		}
		replace(o.Network+24, net.IPv6len, checksum)
	case isIP:
		checksum := transportChecksum(o, f.Data)
		replace(o.Network+12, net.IPv4len, f.Data[o.Network+ipChecksum:], checksum)
		replace(o.Network+16, net.IPv4len, f.Data[o.Network+ipChecksum:], checksum)
	case len(f.Data) >= arp+28 && bytes.HasPrefix(f.Data[arp-2:], []byte("\x08\x06\x00\x01\x08\x00\x06\x04")):
		for _, host := range [...]int{arp + 8, arp + 18} {
			replace(host, macLen)
			replace(host+macLen, net.IPv4len)
		}
	}
	return matched
}

// transportChecksum returns the checksum that covers a packet's addresses, or nil.
func transportChecksum(o outerIP, data []byte) []byte {
	const dccp, icmpv6, udpLite = 33, 58, 136
	protocol, at := o.Protocol, o.Transport
	switch {
	case !o.IPv6 && be16(data[o.Network+6:])&ipv4Offset != 0:
		return nil
	case o.IPv6 && protocol == protocolFragment && at+fragmentUnit <= len(data) && be16(data[at+2:])&ipv6Offset == 0:
		protocol, at = data[at], at+fragmentUnit
	}
	switch protocol {
	case ether.TCP:
		at += tcpChecksum
	case ether.UDP, dccp, udpLite:
		at += udpChecksum
	case icmpv6:
		at += 2
	default:
		return nil
	}
	if at+2 > min(o.End, len(data)) || protocol == ether.UDP && be16(data[at:]) == 0 {
		return nil
	}
	return data[at:]
}
