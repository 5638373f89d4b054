// How rapid splits one-way delay into base, queue and noise.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastTarget is above the usual interrupt coalescing, and a fifth of a 2 MB buffer at 10 Gb/s.
	leastTarget = 300 * time.Microsecond
	// longestNoise is the longest silence that is worth a queue. Longer ones are outages.
	longestNoise = 100 * time.Millisecond
	noiseMemory  = 2 * time.Second
	// rareNoise is the share of the time below which silences count for less: they cost little.
	rareNoise = 0.02
	// A step lasts stepNoises silences, so that its second half outlasts most (fitted).
	leastStepTime, longestStepTime, stepNoises = time.Millisecond, 40 * time.Millisecond, 6
	// longestQueue keeps nonsense stamps from overflowing the arithmetic.
	longestQueue = 10 * time.Second
)

type delayModel struct {
	// base is the one-way delay of the empty path, with the offset between the two
	// clocks; trip is its round trip, and back the mean wait on the way back.
	base, trip, back time.Duration
	latest           time.Duration // the last packet's delay

	// queue is the standing queue. The flow keeps cushion, and yields from half of target.
	queue, cushion, target time.Duration
	// sinceEmpty is how long there has been a queue, and sinceShort how long it has been above half the target.
	sinceEmpty, sinceShort time.Duration
	// slack is what a flow with a small share adds to its target before it yields.
	slack time.Duration
	// depth, if set, is the queue at which the buffer lately overflowed.
	depth time.Duration

	// noise is the typical length of a silence: a gap in the arrivals that the pace does
	// not explain. The sums behind it are in seconds, and worst is the largest square.
	noise                             time.Duration
	silences, squares, watched, worst float64
	// wander is the mean square of the second difference between trains' queues.
	// That is blind to a queue that fills or drains steadily.
	wander  float64
	troughs [2]time.Duration
}

// followBase takes a packet's one-way delay and its round trip.
func (m *delayModel) followBase(delay, trip time.Duration, path *Path) {
	if m.trip == 0 {
		m.base, m.latest, m.trip = delay, delay, path.MinRTT
	}
	m.trip = max(min(m.trip, path.LatestRTT), 1)
	// It takes two packets to lower the base, since one late departure stamp makes a delay look short.
	m.base, m.latest = min(m.base, max(delay, m.latest)), delay
	// A queue lengthens the round trip too, which is timed on one clock. Any more
	// delay than that is a step or a slew of the clocks.
	m.base = max(m.base, delay-max(trip-m.trip, 0))
	m.back += (clamp(trip-m.trip-m.queueIn(delay), 0, longestQueue) - m.back) / 64
}

func (m *delayModel) queueIn(delay time.Duration) time.Duration {
	return clamp(delay-m.base, 0, longestQueue)
}

func (m *delayModel) hear(silence time.Duration) {
	if s := min(silence, longestNoise).Seconds(); s > 0 {
		m.silences, m.squares, m.worst = m.silences+s, m.squares+s*s, max(m.worst, s*s)
	}
}

func (m *delayModel) observe(s, last *step, packetTime time.Duration) {
	keep := 1 - min(ratio(s.length, noiseMemory), 0.5)
	m.silences, m.squares, m.worst, m.watched = m.silences*keep, m.squares*keep, m.worst*keep, m.watched*keep+s.length.Seconds()+1e-9
	// Long silences weigh most, as they do for a packet that is sent at a random time.
	// The worst is left out after the first second: it may be a change of route.
	m.noise = seconds((m.squares - min(m.watched, 1)*m.worst) / (m.silences + rareNoise*m.watched))
	if s.timed {
		m.readQueue(s, last)
	}
	if m.sinceEmpty += s.length; m.queue < m.target/8 {
		m.sinceEmpty = 0
	}
	if m.sinceShort += s.length; m.queue < m.target/2 {
		m.sinceShort = 0
	}
	m.depth += time.Duration(float64(min(m.depth, longestQueue)) * (1 - keep) / 4)
	m.cushion = m.neededCushion()
	m.target = max(leastTarget, min(2*packetTime, longestNoise), 2*m.cushion)
}

func (m *delayModel) readQueue(s, last *step) {
	if m.queue = s.queue; s.fast {
		m.queue = min(s.queue, s.before) // what the step itself added does not stand
	}
	// A whole train outlasts more of the noise. A slow flow's takes too long to wait for.
	if s.length < 2*m.stepTime() {
		m.queue = min(m.queue, s.low, last.low)
	}
	if !s.fast {
		bend := min((m.queue - 2*m.troughs[0] + m.troughs[1]).Abs(), 4*m.target, longestNoise).Seconds()
		m.wander += (bend*bend - m.wander) * min(2*s.length.Seconds()/min(m.watched+0.2, noiseMemory.Seconds()), 0.25)
		m.troughs = [2]time.Duration{m.queue, m.troughs[0]}
	}
}

// neededCushion is the larger of two needs (fitted).
func (m *delayModel) neededCushion() time.Duration {
	// Jitter that holds for a while raises even a step's least delay, and must not pass for a
	// queue. Slots and coalescing are silent most of the time, yet leave the least delay true.
	rarity := max(1-1.3*m.silences/m.watched, 0)
	jitter := time.Duration(rarity * float64(min(6*m.noise, mostArrears+m.noise*7/10)))
	// A link whose rate wanders needs packets waiting for when it speeds up. Cross
	// traffic makes a queue wander too, but makes no silences.
	varying := min(seconds(0.75*math.Sqrt(m.wander)), 5*m.noise)
	// Jitter that changes often is silent most of the time too, but makes the least delay wander.
	jitter = max(jitter, min(2*varying, m.noise, max(ackSlack, m.noise*6/10)))
	varying += max(varying-cellularCushion*2/3, 0) * 4 / 5 // so much wander is a cellular link, which needs more
	if m.depth > 0 {
		return min(max(jitter, varying), m.depth/4)
	}
	return max(jitter, varying)
}

func (m *delayModel) stepTime() time.Duration {
	return clamp(stepNoises*m.noise, leastStepTime, longestStepTime)
}

func (m *delayModel) standing() bool { return m.queue > m.target }

// pressure goes from zero to one as the queue passes the target. It is graded
// so that flows whose targets differ a little do not act very differently.
func (m *delayModel) pressure() float64 { return clamp(ratio(m.queue, m.target+m.slack)-0.5, 0, 1) }

// plateau is a raised delay that stays level. If it ignores the flow's own
// steps, and its yielding, it is a longer route and no queue.
type plateau struct {
	// The flow's rate and the capacity, as the delay rose.
	rate, capacity    units.Rate
	low, high, length time.Duration
	packets           int
	// With the link to itself, the steps would have moved a queue by pushed. They moved it by moved, with that variance.
	pushed, moved, variance float64
}

const (
	// A plateau must outlast the answer to the flow's yielding. A background flow is
	// often too small to move a queue, so it waits far longer.
	plateauRounds, plateauTime, backgroundPlateauTime = 3, 100 * time.Millisecond, 10 * time.Second
	// plateauPackets is enough to show the loss of a full buffer, which is level too.
	plateauPackets = 48
)

// followRoute reports whether the route has proved longer.
func (r *rapid) followRoute(s *step, path *Path) bool {
	d, p := &r.delay, &r.plateau
	p.low, p.high, p.length, p.packets = min(p.low, d.queue), max(p.high, d.queue), p.length+s.length, p.packets+s.packets
	switch {
	case d.pressure() == 0 || p.rate == 0:
		*p = plateau{rate: min(r.rate, 2*r.rival.delivered+1), capacity: r.capacity.rate(), low: d.queue, high: d.queue}
	case p.high-p.low > d.target || s.lost > 0 && r.losses.streak.runs > 1 && r.losses.suspect():
		*p = plateau{rate: p.rate, capacity: p.capacity, low: d.queue, high: d.queue}
	case s.timed && !s.held && s.bytes > 0 && r.last.bytes > 0:
		rise := clamp(ratio(s.sendRate(), r.last.sendRate())-1, -0.5, 0.5)
		move := rise * float64(s.queue-s.before)
		p.pushed, p.moved, p.variance = p.pushed+rise*rise*float64(s.sending)/2, p.moved+move, p.variance+move*move
	}
	wait := plateauRounds*r.round(path) + plateauTime
	if r.background {
		wait += backgroundPlateauTime
	}
	// CUBIC's queue is level for seconds too, and a small flow moves it little. So the verdict takes three standard errors.
	ignored := p.moved+3*math.Sqrt(p.variance) <= min(ratio(r.pace, p.capacity), 1)*p.pushed
	yielded := r.pace < 0.95*p.rate || r.rate < 2*r.leastRate(path) || r.rival.floor > 0
	if p.length < wait || p.packets < plateauPackets || !ignored || !yielded {
		return false
	}
	d.base, d.trip, d.queue = d.base+d.queue, d.trip+d.queue, 0
	r.rate = max(r.rate, p.rate)
	r.capacity.reset(max(r.rate, p.capacity))
	r.rival, *p = rival{delivered: r.rival.delivered, had: r.rival.had, link: r.rival.link}, plateau{}
	return true
}
