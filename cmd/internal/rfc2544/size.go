package rfc2544

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/units"
)

// standardSizes are those of RFC 2544, section 9.1.
const standardSizes = "64,128,256,512,1024,1280,1518"

// size is the length of a test's frames, with their FCS.
type size struct {
	// mean and largest differ only in a mix.
	mean    float64
	largest units.Bytes
}

func (s size) imix() bool { return s.mean != float64(s.largest) }

func (s size) String() string {
	if s.imix() {
		return "IMIX"
	}
	return fmt.Sprint(int(s.largest))
}

// pps returns the frames per second that make a wire rate.
func (s size) pps(rate units.Rate) float64 {
	const preambleAndGap = 20
	return float64(rate) / 8 / (s.mean + preambleAndGap)
}

func (s size) applyTo(f *gen.Flow) {
	if f.Size = s.largest; s.imix() {
		f.Size, f.Pattern = 0, "imix"
	}
}

// parseSizes reads --sizes for a flow. A standard size that is too small for the
// flow's headers gives way to the smallest that is not.
func parseSizes(text string, f *gen.Flow) (sizes []size, err error) {
	smallest := rig.SmallestFrame(f)
	for _, word := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' }) {
		next := size{(7*float64(smallest) + 4*594 + 1518) / 12, 1518}
		if !strings.EqualFold(word, "imix") {
			bytes, err := strconv.ParseUint(strings.TrimSuffix(word, "B"), 10, 16)
			if err != nil || bytes == 0 {
				return nil, fmt.Errorf("%q is neither a frame size from 64 to 9018 nor imix", word)
			}
			if text == standardSizes {
				bytes = max(bytes, uint64(smallest))
			}
			next = size{float64(bytes), units.Bytes(bytes)}
		}
		if !slices.Contains(sizes, next) {
			sizes = append(sizes, next)
		}
	}
	if len(sizes) == 0 {
		return nil, fmt.Errorf("name a frame size, as in %s", standardSizes)
	}
	return sizes, nil
}
