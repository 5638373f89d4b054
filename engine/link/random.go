package link

import (
	"math"
	"math/rand/v2"
)

// random is a generator that can be copied, which lets cross traffic be replayed.
type random struct{ pcg rand.PCG }

func newRandom(seed, stream uint64) random {
	var r random
	// Spread small seeds over the state, so that neighbours share nothing.
	r.pcg.Seed((seed+1)*0x9e3779b97f4a7c15, (stream+1)*0xbf58476d1ce4e5b9)
	return r
}

// uniform lies in (0, 1].
func (r *random) uniform() float64 { return float64(r.pcg.Uint64()>>11+1) / (1 << 53) }

func (r *random) chance(p float64) bool { return p > 0 && r.uniform() <= p }

func (r *random) exponential(mean float64) float64 { return -mean * math.Log(r.uniform()) }

func (r *random) pareto(mean, shape float64) float64 {
	return mean * (shape - 1) / shape * math.Pow(r.uniform(), -1/shape)
}
