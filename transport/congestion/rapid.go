// RAPID, after Yin's dissertation (2017): every packet belongs to a train whose
// rate varies, and the delays of the train say how much more the path can take.
//
// The model. The path is one FIFO link of capacity C. A packet's one-way delay is
//
//	delay = base + queue + noise,  noise >= 0
//
// so the least delay in a run of packets that outlasts the noise shows the
// queue. A train is two such runs, or steps: a fast one, at a pacing gain above
// one, then a slow one that makes up for it. If the flow sends at s beside cross
// traffic x on a busy link, a step takes longer to arrive than to send by the factor
//
//	stretch = (s + x) / C
//
// Everything is read from that one line:
//
//	delivered = s / stretch              the rate that keeps the queue level
//	C         = Δs / Δstretch            from one step to the next
//	available = s - C (stretch - 1)      from a fast step, when no queue stands
//
// Loss is a random part, which is ignored, and the part of s + x beyond what the
// path carries. The pace then follows from the rate and the queue:
//
//	pace = rate (1 - (queue - cushion) / round trip)
//
// The cushion is the queue that keeps a noisy link busy: zero on a quiet path.
//
//	OPEN       one burst at line rate gives the first rate
//	  |
//	  v                 a queue stands
//	SEARCH ------------------------------> YIELD
//	  | ^  <------------------------------  | ^   the rate stays near what is
//	  | |               it has drained      | |   delivered, and slowly falls
//	  | | the loss proves     the queue     | | the queue goes,
//	  | | random, or a        stays, and    | | or a truce comes
//	  v | wait is over        is TCP's      v |
//	POLICED    loss with no queue:        COMPETE    the rate has a floor
//	           even gaps, just below what got through
//
// In SEARCH, trains raise the rate to what is available. Where noise blurs them,
// the first search also grows blindly, as BBR's start-up does, until a queue lasts.
// A constant marked "fitted" was chosen on randomly drawn paths or, for cellular links,
// on three recordings. "simbench drawn" tries other paths; docs/congestion.md gives the limits.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastRound keeps the loop slower than a host's own scheduling noise.
	leastRound = time.Millisecond
	// ackSlack outlasts the time for which a receiver holds an ACK.
	ackSlack = 2 * time.Millisecond
	// leastFlight is in packets, as in BBR.
	leastFlight = 4
	// flightGrowth takes the opening burst to 10 Gb/s at 100 ms in four round trips.
	flightGrowth = 8
	// Until usualBucket is delivered, a policer's bucket may be what lets it all through.
	usualBucket = units.MB
	// openingShare is taken of the rate at which the opening burst arrived. That is
	// the link's capacity, and says little of who else uses it.
	openingShare = 0.6
	// drainRounds is the quickest drain that does not oscillate (fitted).
	drainRounds = 1.5
	// instantYield is the part of its rate that a flow on a shared link holds back while
	// a queue stands. It answers a burst at once, and costs nothing after (fitted).
	instantYield = 0.15
	// A queue that has stood for baseLife is drained to measure the base again, as in
	// BBR's ProbeRTT. Otherwise clock drift could hide a growing queue in the base.
	baseLife = 4 * time.Second
)

type rapid struct {
	background bool

	// rate is the flow's share of the path, and pace the mean rate of its trains.
	// Both are zero until the opening burst is measured.
	rate, pace units.Rate
	// window follows the rate; proven is the most that deliveries so far justify.
	window, proven, mostInFlight units.Bytes
	// since is when the controller last started. Earlier packets are ignored.
	since units.Time
	// ceiling is what was delivered when the flow last met a sure limit, or zero before the first.
	ceiling units.Rate
	// calm is how long the flow has grown without meeting a limit.
	calm time.Duration

	trains    trainShaper
	reader    stepReader
	last      step
	delay     delayModel
	capacity  capacityFit
	delivered throughput
	room      room
	losses    lossModel
	bucket    bucket
	plateau   plateau
	rival     rival
}

func newRapid(options Options) *rapid {
	return &rapid{background: options.Share == ShareBackground, since: math.MinInt64}
}

func (r *rapid) Window(path *Path) units.Bytes {
	if r.rate == 0 {
		return openingWindow(path)
	}
	return min(r.window, r.proven)
}

func (r *rapid) Sent(p *Packet, path *Path) units.Rate {
	r.mostInFlight = max(r.mostInFlight, path.InFlight)
	switch {
	case r.trains.left > 0 && p.Held != LimitApp:
	case r.rate == 0:
		r.trains.beginOpening(path)
	default:
		gain, length := r.trainShape()
		// Several steps must fit in the window, or their verdicts would come a round trip late.
		size := min((r.pace * min(gain, mostCruiseGain)).BytesIn(length), r.Window(path)/4)
		r.trains.begin(clamp(lineRate(path)/r.pace, 1, gain), max(int(size/path.PacketSize), shortestStep))
	}
	rate := r.trains.next(p, r.pace, path, !r.bucket.policed)
	// A policer or a tiny buffer has no room for a host's batches of packets.
	p.Apart = p.Apart || r.bucket.drops() || r.delay.depth > 0 && r.delay.depth < ackSlack
	return rate
}

func (r *rapid) Resolved(now units.Time, packets []Packet, path *Path) {
	for i := range packets {
		p := &packets[i]
		if p.Planned < r.since {
			continue
		}
		r.reader.add(now, p, &r.delay, path)
		r.losses.streak.add(p)
		// While the flight grows eightfold, heavy loss cannot wait for the step's end.
		overshot := !p.Lost && r.proven < r.window && r.rival.floor == 0 && r.reader.heavy() && !r.losses.alarmed
		if p.Mark&markLast != 0 || overshot {
			r.endStep(now, path)
		}
	}
	if path.InFlight == 0 && r.reader.packets >= shortestStep {
		r.endStep(now, path) // the sender has stopped in mid-step
	}
	if r.rate > 0 {
		r.setPace(path)
	}
}

// Stalled starts again: after an outage the path may have another rate.
func (r *rapid) Stalled(now units.Time, _ *Path) {
	*r = rapid{background: r.background, since: now, delay: r.delay, capacity: capacityFit{member: r.capacity.member}}
}

// Available returns the flow's estimate of the wire rate that it could have, or zero if it has none.
func (r *rapid) Available() units.Rate { return max(r.room.mean, r.rate) }

func (r *rapid) endStep(now units.Time, path *Path) {
	s := r.reader.finish(&r.delay)
	r.delay.observe(&s, &r.last, max(r.rate, r.capacity.rate()/2).TimeFor(path.PacketSize))
	r.delay.slack = r.slack(path)
	if r.rate == 0 {
		r.open(&s, path)
	} else if !s.opening {
		r.steer(now, &s, path)
	}
	r.last = s
	r.prove(&s, path)
}

func (r *rapid) open(s *step, path *Path) {
	capacity := units.RateOf(openingWindow(path), r.round(path))
	if s.bytes > 0 {
		capacity = s.arrivalRate()
	}
	r.capacity.reset(capacity)
	r.rate = max(openingShare*min(capacity, lineRate(path))*units.Rate(1-ratio(s.lost, s.packets+1)), slowest)
	r.room = room{mean: r.rate, headroom: mostHeadroom, stretch: 1.5, scouting: true}
	r.trains.left, r.delay.queue = 0, 0
}

// prove is slow start for the bytes in flight: they may grow by what a step delivered.
// The pace does not grow with them, so this only bounds what a wrong pace can cost.
func (r *rapid) prove(s *step, path *Path) {
	delivered := units.Bytes(s.packets-s.lost) * path.PacketSize
	switch {
	case (r.losses.alarmed || s.heavy()) && !r.rival.holding:
		r.proven = min(r.proven, r.mostInFlight) - units.Bytes(s.lost)*path.PacketSize
	case r.background:
		r.proven += delivered / 4 // slower than a TCP that starts alongside
	case r.delay.standing() || r.bucket.policed || r.bucket.queues || s.queue > r.delay.target+ackSlack && !s.opening:
		r.proven += delivered
	case r.reader.offset < usualBucket && !s.opening:
		r.proven += (flightGrowth/2 - 1) * delivered
	default:
		r.proven += (flightGrowth - 1) * delivered
	}
	if s.opening {
		r.proven += openingWindow(path)
	}
	r.proven = max(min(r.proven, flightGrowth*r.mostInFlight), openingWindow(path))
	if s.heavy() && !s.burst && s.lost > s.packets/2 && r.last.lost > r.last.packets/2 {
		// Far above a policer's rate, each flight loses its whole end. As one run of loss, that raises no alarm.
		r.rate = min(r.rate, flightGrowth*units.RateOf(r.proven, r.delay.trip))
	}
}

// setPace derives the pace and the window from the rate.
func (r *rapid) setPace(path *Path) {
	d, gain := &r.delay, 1.0
	if !r.losses.alarmed { // an alarm has cut the rate already
		gain -= instantYield * (r.company() - leastCompany) * d.pressure()
	}
	if surplus := r.surplus(path); surplus > 0 {
		gain -= ratio(surplus, r.round(path)) / drainRounds
	} else if (r.bucket.rate == 0 || r.bucket.queues && !r.bucket.policed) && !r.background {
		fill := -ratio(surplus, max(d.trip, d.stepTime(), (d.trip+d.back+d.stepTime())*7/10))
		if d.noise < ackSlack {
			fill *= 1 + leastCompany - r.company() // other traffic keeps the link busy through a short silence
		}
		gain += fill
	}
	if r.rival.truce {
		gain = min(gain, trucePace)
	}
	r.pace = max(r.rate*units.Rate(clamp(gain, 0.5, 2)), min(r.leastRate(path), r.rate))
	if r.background {
		r.pace = min(r.pace, 2*units.RateOf(r.proven, r.round(path))) // no bursts while the flight is small
	}
	// A queue on the way back delays ACKs, and is no reason to send less.
	trip := d.trip + d.back
	if floor := r.rival.floor; floor > 0 {
		r.rate, r.pace, trip = max(r.rate, floor), max(r.pace, floor), trip+d.queue
	}
	extra := trip // twice the BDP, as in BBR
	if d.cushion > cellularCushion {
		extra = max(trip, d.cushion)*2/7 + r.rate.TimeFor(20*path.PacketSize) // when the radio fades, all of it queues (fitted)
	}
	r.window = max(r.rate, r.pace).BytesIn(trip+extra+ackSlack) + leastFlight*path.PacketSize
}

// surplus is the queue to drain or, if negative, the cushion to fill.
func (r *rapid) surplus(path *Path) time.Duration {
	d := &r.delay
	if d.sinceEmpty > baseLife && r.rival.floor == 0 {
		return d.queue + d.target
	}
	// The flight tells of the queue a round trip sooner than the delay does, though less exactly.
	implied := r.rate.TimeFor(path.InFlight) - d.trip - d.back
	doubt := ackSlack + d.back + d.noise + r.rate.TimeFor(2*path.PacketSize)
	queue := max(clamp(d.queue, implied-doubt, implied+doubt), 0)
	if r.losses.suspect() && d.standing() {
		queue = min(queue, d.queue) // the buffer holds no more, so the rest of the flight is lost
	}
	return queue - clamp(queue, d.cushion, (d.target+d.slack)/2)
}

// round is the time from a change of rate until its effect is known.
func (r *rapid) round(path *Path) time.Duration {
	return max(path.SmoothedRTT+r.delay.stepTime()-leastStepTime, min(r.last.length, time.Second), leastRound)
}
