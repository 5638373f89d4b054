package congestion

// How rapid holds its own against TCP, which gives way to loss but not to delay.
// A flow that is being squeezed pushes back for a moment. Other rapid flows make
// room, and the queue goes. If it stays, the flow keeps a floor under its rate:
// what CUBIC would send, up to half the link, for as long as the queue stands.

import (
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A flow is squeezed when it has less than squeezedShare of the link, and
	// less than squeezedBy of what it had.
	squeezedShare, squeezedBy = 0.42, 0.8
	// A trial lasts trialRounds or trialTime, and raises the rate by trialPush.
	trialRounds = 6
	trialTime   = 300 * time.Millisecond
	trialPush   = 0.12
	// Trials start at random within trialSpread, since flows that all push at
	// once would each take the others for TCP. For the same reason it takes two
	// failed trials in a row.
	trialSpread = 400 * time.Millisecond
	// A flow that is small but steady tries again, ever less often.
	firstRetrial, lastRetrial = 2 * time.Second, time.Minute

	mostClaimed = 0.5
	// An entering flow grows by entryGrowth each round trip to entryShare, as
	// TCP's slow start would have let it, and no more often than every entryRest.
	entryShare, entryGrowth, entryRounds = 0.45, 0.4, 12
	entryRest                            = 30 * time.Second
	// At a loss, once in truceRest, the floor is lifted for two round trips. If
	// only rapid flows are left holding the queue up, it then empties.
	truceRest = 2 * time.Second
)

type stance uint8

const (
	polite stance = iota
	waiting
	trying
	competing
)

type rival struct {
	// floor is the least that the flow sends, or zero.
	floor  units.Rate
	stance stance
	random rand.PCG
	// from and until bound the wait or the trial.
	from, until units.Time

	had, base          units.Rate
	retrial            time.Duration
	retrialAt          units.Time
	overflowed, failed bool

	cubic                    cubic
	window                   float64 // in packets
	enteredAt, enteringUntil units.Time
	entered                  bool
	recoveredAt, truceAt     units.Time
	longest                  time.Duration
}

func newRival(seed uint64) rival { return rival{random: *rand.NewPCG(seed, 0x9e3779b97f4a7c15)} }

func (v *rival) standDown() { v.stance, v.floor = polite, 0 }

func (v *rival) observe(now units.Time, s *sample, r *rapid, path *Path) {
	switch v.stance {
	case polite:
		v.had = max(v.had, r.rate)
		if r.squeezed() && (r.rate < squeezedBy*v.had || now >= v.retrialAt) {
			v.failed = false
			v.wait(now)
		}
	case waiting:
		if now >= v.until && r.capacity.share(r.rate) >= squeezedShare {
			v.stance = polite
		} else if now >= v.until && r.squeezed() {
			v.stance, v.base, v.overflowed = trying, r.rate, false
			v.from, v.until = now, now.Add(max(trialRounds*r.round(path), trialTime))
		}
	case trying:
		v.try(now, s, r, path)
	case competing:
		v.compete(now, s, r, path)
	}
}

func (v *rival) wait(from units.Time) {
	v.stance, v.floor, v.until = waiting, 0, from.Add(time.Duration(v.random.Uint64()%uint64(trialSpread)))
}

func (r *rapid) squeezed() bool {
	return r.queue.standing() && r.capacity.share(r.rate) < squeezedShare
}

func (v *rival) try(now units.Time, s *sample, r *rapid, path *Path) {
	length := v.until.Sub(v.from)
	// A loss has made the point, and pushing on would only cause more.
	if v.overflowed = v.overflowed || r.losses.lossy; v.overflowed {
		v.floor = v.base * (1 - trialPush)
	} else {
		v.floor = v.base * units.Rate(1+trialPush*min(1.5*ratio(now.Sub(v.from), length), 1))
	}
	switch {
	case s.begin > v.from.Add(length/2) && r.queue.mark() < 1:
		r.rate, v.had = min(r.rate, v.base), v.base
		v.retrial = clamp(2*v.retrial, firstRetrial, lastRetrial)
		v.retrialAt = now.Add(v.retrial)
		v.standDown()
	case now >= v.until && !v.failed:
		v.failed = true
		v.wait(now.Add(r.round(path)))
	case now >= v.until:
		v.stance, v.retrial, v.retrialAt, v.longest = competing, 0, now, 0
		v.cubic, v.window, v.truceAt = cubic{}, packetsIn(v.floor, r, path), now.Add(-truceRest)
		if !v.entered || now.Sub(v.enteredAt) > entryRest {
			v.entered, v.enteredAt, v.enteringUntil = true, now, now.Add(entryRounds*r.round(path))
		}
	}
}

// packetsIn returns the window that gives a rate with the queue as it is.
func packetsIn(rate units.Rate, r *rapid, path *Path) float64 {
	return ratio(rate.BytesIn(path.MinRTT+r.queue.delay+time.Microsecond), path.PacketSize)
}

func (v *rival) compete(now units.Time, s *sample, r *rapid, path *Path) {
	if r.queue.mark() == 0 && now >= v.enteringUntil {
		v.had = r.rate
		v.standDown()
		return
	}
	link := packetsIn(r.rate/units.Rate(r.capacity.share(r.rate)), r, path)
	v.longest = max(v.longest, r.queue.delay)
	switch {
	case now < v.enteringUntil:
		growth := 1 + entryGrowth*min(ratio(s.sending, r.round(path)), 1)
		v.window, v.recoveredAt = min(max(v.window, leastWindow)*growth, entryShare*link), now
	case s.lost > 0 && s.begin > v.recoveredAt && ratio(r.queue.delay, v.longest) > blastHigh:
		v.window, v.recoveredAt = max(v.cubic.shrink(min(v.window, mostClaimed*link)), leastWindow), now
		if now.Sub(v.truceAt) > truceRest {
			v.truceAt = now
		}
	case v.window < mostClaimed*link:
		for range s.packets {
			v.window = v.cubic.grow(v.window, now, path)
		}
	}
	// The share is an estimate; what arrives is a fact.
	v.window = min(v.window, packetsIn(2*r.spell.arrived(), r, path)+leastWindow)
	bytes := units.Bytes(min(v.window, mostClaimed*link) * float64(path.PacketSize))
	if v.floor = units.RateOf(bytes, path.MinRTT+r.queue.delay); now.Sub(v.truceAt) < 2*r.round(path) {
		v.floor = 0
	}
}
