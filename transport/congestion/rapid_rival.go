package congestion

// How rapid holds its own against TCP, which gives way to loss but not to delay.
// Among rapid flows a queue soon goes, because all of them yield. One that stays
// although the flow has been yielding is TCP's (as in Copa: Arun and
// Balakrishnan, 2018). The flow then keeps a floor under its rate: what CUBIC
// would send, up to half the link.

import (
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A flow with more than this share has no need to compete.
	squeezedShare, mostClaimed = 0.42, 0.5
	// A queue is TCP's once it has lasted proofRounds and proofTime without
	// draining, or twice that if the flow's rate has not fallen to proofFall.
	proofRounds, proofTime, proofFall = 6, 300 * time.Millisecond, 0.6
	// For proofLife after that, any standing queue is taken for TCP's.
	proofLife = 30 * time.Second
	// After a proof the floor rises to entryShare, as TCP's slow start would have let it.
	entryShare, entryGrowth, entryRounds = 0.45, 0.6, 16
	// At a loss, about once in truceRest, the floor is lifted for two round trips.
	// If only rapid flows are left holding the queue up, it then empties.
	truceRest = 2 * time.Second
)

type rival struct {
	// floor is the least that the flow sends, or zero.
	floor     units.Rate
	competing bool
	random    rand.PCG

	// The present queue: since when, its peak, and the flow's rate as it began.
	since   units.Time
	longest time.Duration
	had     units.Rate

	provenUntil, enteringUntil units.Time
	recoveredAt                units.Time
	truceUntil, nextTruce      units.Time
	cubic                      cubic
	window                     float64 // in packets
}

func newRival(seed uint64) rival { return rival{random: *rand.NewPCG(seed, 0)} }

func (v *rival) standDown() { v.competing, v.floor, v.had = false, 0, 0 }

func (v *rival) observe(now units.Time, s *sample, r *rapid, path *Path) {
	if v.competing {
		v.compete(now, s, r, path)
		return
	}
	if r.queue.mark() == 0 || v.had == 0 {
		v.since, v.longest, v.had = now, 0, r.rate
		return
	}
	if v.longest = max(v.longest, r.queue.delay); r.queue.delay < v.longest/4 {
		v.since, v.longest = now, r.queue.delay
	}
	if r.capacity.share(r.rate) >= squeezedShare {
		return
	}
	round := r.round(path)
	if now >= v.provenUntil {
		needed := max(proofRounds*round, proofTime)
		if r.rate > proofFall*v.had {
			needed *= 2
		}
		if now.Sub(v.since) < needed {
			return
		}
		v.provenUntil, v.enteringUntil, v.cubic = now.Add(proofLife), now.Add(entryRounds*round), cubic{}
	}
	v.competing, v.window = true, packetsIn(r.rate, r, path)
	v.cubic.begun = false
}

// packetsIn returns the window that gives a rate with the queue as it is.
func packetsIn(rate units.Rate, r *rapid, path *Path) float64 {
	return ratio(rate.BytesIn(path.MinRTT+r.queue.delay+time.Microsecond), path.PacketSize)
}

func (v *rival) compete(now units.Time, s *sample, r *rapid, path *Path) {
	if r.queue.mark() == 0 && now >= v.enteringUntil {
		v.standDown()
		return
	}
	link := packetsIn(r.rate/units.Rate(r.capacity.share(r.rate)), r, path)
	v.longest = max(v.longest, r.queue.delay)
	switch {
	case now < v.enteringUntil:
		if v.recoveredAt = now; !r.losses.lossy {
			v.window = max(v.window, leastWindow) * (1 + entryGrowth*min(ratio(s.sending, r.round(path)), 1))
		}
		v.window = min(v.window, entryShare*link)
	case s.lost > 0 && s.begin > v.recoveredAt && ratio(r.queue.delay, v.longest) > blastHigh:
		v.window, v.recoveredAt = max(v.cubic.shrink(min(v.window, mostClaimed*link)), leastWindow), now
		if now >= v.nextTruce {
			v.truceUntil = now.Add(2 * r.round(path))
			v.nextTruce = now.Add(truceRest + time.Duration(v.random.Uint64()%uint64(truceRest/4)))
		}
	case v.window < mostClaimed*link:
		for range s.packets {
			v.window = v.cubic.grow(v.window, now, path)
		}
	}
	// The share is an estimate; what arrives is a fact.
	v.window = min(v.window, packetsIn(2*r.spell.arrived(), r, path)+leastWindow)
	bytes := units.Bytes(min(v.window, mostClaimed*link) * float64(path.PacketSize))
	if v.floor = units.RateOf(bytes, path.MinRTT+r.queue.delay); now < v.truceUntil {
		v.floor = 0
	}
}
