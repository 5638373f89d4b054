package passive

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// gapFit finds capacity by least squares on the pairs that shared the queue:
//
//	gap out = bytes/capacity + load × gap in
//
// It needs no pair free of cross traffic, so it serves where the modes cannot:
// behind a shaper that passes offloaded segments whole, or with coarse stamps.
// The fields are sums of products of bytes, gaps in and gaps out.
type gapFit struct{ n, bb, bi, ii, bo, io, oo float64 }

func (g *gapFit) add(bytes, in, out float64) {
	*g = gapFit{g.n + 1, g.bb + bytes*bytes, g.bi + bytes*in, g.ii + in*in, g.bo + bytes*out, g.io + in*out, g.oo + out*out}
}

// capacity also returns the standard error, as a share of it.
func (g *gapFit) capacity() (rate units.Rate, spread float64) {
	determinant := g.bb*g.ii - g.bi*g.bi
	perByte := (g.bo*g.ii - g.io*g.bi) / determinant
	load := (g.io*g.bb - g.bo*g.bi) / determinant
	if g.n < leastPackets || !(determinant > 0 && perByte > 0) {
		return 0, math.Inf(1)
	}
	variance := max(g.oo-perByte*g.bo-load*g.io, 0) / (g.n - 2)
	return units.Rate(8e9 / perByte), math.Sqrt(variance*g.ii/determinant) / perByte
}
