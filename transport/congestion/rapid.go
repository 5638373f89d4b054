// Our RAPID. As in Yin's dissertation (2017), every packet belongs to a
// multi-rate train, and a filtered estimate from the trains says how much more
// the path can take. An estimate is good to a few per cent, though, and a full
// path leaves no such margin. So trains find room, and one-way queue delay,
// which is exact, keeps the rate at the edge. docs/congestion.md gives the design.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// leastRound keeps the loop slower than a host's own scheduling noise.
	leastRound = time.Millisecond
	// windowSlack covers batched ACKs and short stalls on top of twice the BDP.
	windowSlack = 2 * time.Millisecond
	// At the least rate packets are leastGap apart, doubled for each sample in
	// which even that is too fast.
	leastGap, mostBackOff = 2500 * time.Microsecond, 9
	leastFlight           = 4 // packets
	// windowGrowth is how many times larger each round trip's flight may be than
	// the last. The pace does not grow with it, so it only bounds what a wrong
	// pace can cost.
	windowGrowth = 8
	// sidestep is the part of its rate that a flow on a shared path holds back
	// while a queue stands. It answers a burst at once, and costs nothing after.
	sidestep = 0.12
)

type rapid struct {
	options Options

	// rate is the flow's share of the path. pace, the trains' average, is lower
	// while a queue drains. Both are zero until the opening burst is measured.
	rate, pace units.Rate
	// window follows the rate; proven is the most that deliveries so far justify.
	window, proven, mostInFlight units.Bytes
	// since is when the controller last started. Earlier packets are ignored.
	since units.Time

	trains    trainShaper
	arrears   arrears
	reader    trainReader
	estimator estimator.Estimator
	// available is the trains' estimate after the adapter.
	available units.Rate
	// edge is the rate at which a queue last began to stand.
	edge             units.Rate
	sample, previous sample
	// calm is how long the flow has been growing without meeting a queue.
	calm    time.Duration
	backOff int

	// quietUntil and retreatAllowed time a background flow's retreat.
	quietUntil, retreatAllowed units.Time

	spell    throughput
	queue    queueGauge
	capacity capacityGauge
	scouting scouting
	trust    trust
	losses   lossJudge
	rival    rival
}

func newRapid(options Options) *rapid {
	r := &rapid{options: options, estimator: estimator.NewLearned(nil), reader: trainReader{probes: make([]estimator.Probe, 0, longestTrain)}}
	r.restart(math.MinInt64)
	return r
}

func (r *rapid) background() bool { return r.options.Share == ShareBackground }

func (r *rapid) Window(path *Path) units.Bytes {
	if r.rate == 0 {
		return openingWindow(path)
	}
	return min(r.window, r.proven)
}

func (r *rapid) Sent(p *Packet, path *Path) units.Rate {
	r.mostInFlight = max(r.mostInFlight, path.InFlight)
	if r.trains.left == 0 || p.Held == LimitApp {
		r.beginTrain(path)
	}
	rate := r.trains.next(p, path.InFlight >= r.Window(path))
	if r.trains.kind == markSteps {
		return r.arrears.repay(p, rate, r.trust.shunsBursts())
	}
	r.arrears.rate = 0
	return rate
}

func (r *rapid) beginTrain(path *Path) {
	switch {
	case r.rate == 0:
		r.trains.beginOpening(path)
	case r.scouting.active && r.trains.kind != markScout:
		r.trains.beginScout(r.pace, r.scouting.gain(), path)
	default:
		r.trains.beginSteps(r.pace, r.queue.brief(), r.trust.shunsBursts(), path)
	}
}

func (r *rapid) Resolved(now units.Time, packets []Packet, path *Path) {
	for i := range packets {
		p := &packets[i]
		if p.Planned < r.since {
			continue
		}
		if p.Mark&markFirst != 0 {
			r.endTrain(now, path)
		}
		if r.reader.add(p); p.Mark&markLast != 0 {
			r.endTrain(now, path)
		}
	}
	// The sender has stopped in mid-train, unless its gaps outlast the round trip.
	if path.InFlight == 0 && (r.rate == 0 || r.pace.BytesIn(path.MinRTT) > leastFlight*path.PacketSize) {
		r.endTrain(now, path)
	}
}

// Stalled starts again: after an outage the path may be another.
func (r *rapid) Stalled(now units.Time, _ *Path) { r.restart(now) }

func (r *rapid) restart(now units.Time) {
	*r = rapid{
		options: r.options, since: now, estimator: r.estimator, rival: newRival(r.options.Seed),
		reader: trainReader{probes: r.reader.probes[:0]}, queue: queueGauge{threshold: leastThreshold},
	}
}

// endTrain takes the train that has been resolved, and acts on each full sample.
func (r *rapid) endTrain(now units.Time, path *Path) {
	if len(r.reader.probes) == 0 {
		return
	}
	t := r.reader.finish()
	if t.timed > 0 {
		t.queue = r.queue.measure(&t)
	}
	r.prove(&t, path)
	switch {
	case t.kind == markOpening:
		r.open(&t, path)
	case t.kind == markScout:
		r.readScout(now, &t, path)
	default:
		r.readSteps(now, &t, path)
	}
	if r.rate > 0 {
		r.setPace(path)
	}
}

// prove lets the flight grow by what a train delivered, unless it lost so much
// that the path is plainly full.
func (r *rapid) prove(t *train, path *Path) {
	least := openingWindow(path)
	if t.deliveredShare() > 0.75 {
		gained := (windowGrowth - 1) * t.delivered
		if r.background() {
			gained = t.delivered / 4 // slower than a TCP that starts alongside
		} else if r.trust.shunsBursts() {
			gained = t.delivered
		}
		r.proven = min(max(r.proven, least)+gained, windowGrowth*r.mostInFlight)
	} else {
		r.proven = min(r.proven, r.mostInFlight) - units.Bytes(t.lost)*path.PacketSize
	}
	r.proven = max(r.proven, least)
}

// leastRate is a packet each round trip. A flow any slower would take too long
// to learn that the path has cleared. The time for which a busy peer holds its
// ACKs says nothing of the path, so the smoothed round trip alone will not do.
func (r *rapid) leastRate(path *Path) units.Rate {
	trip := min(path.SmoothedRTT, path.LatestRTT)
	return min(units.RateOf(path.PacketSize, max(trip, leastGap<<r.backOff)), lineRate(path))
}

// Available returns the flow's estimate of the wire rate that it could have, or zero if it has none.
func (r *rapid) Available() units.Rate {
	if r.trust.holding() {
		return r.rate
	}
	return max(r.available, r.rate)
}

// setPace derives the pace and the window from the rate.
func (r *rapid) setPace(path *Path) {
	r.rate = clamp(r.rate, r.leastRate(path), lineRate(path))
	// Draining over two round trips is the quickest that does not oscillate.
	excess := max(r.queue.delay-r.queue.threshold/2, 0)
	drain := ratio(excess, 2*r.round(path)) + sidestep*r.sharing()*r.queue.mark()
	r.pace = max(r.rate*units.Rate(max(1-drain, 0.5)), min(r.rival.floor, r.rate))

	if r.background() {
		r.pace = min(r.pace, 2*units.RateOf(r.proven, r.round(path))) // no bursts while the flight is small
	}

	// A queue on the way back delays ACKs, and is no reason to send less.
	trip := max(path.MinRTT, path.SmoothedRTT-r.queue.delay)
	if r.rival.floor > 0 {
		trip += r.queue.delay
	}
	r.window = r.rate.BytesIn(2*trip+windowSlack) + leastFlight*path.PacketSize
}

// round is the time from a change of rate until its effect is known.
func (r *rapid) round(path *Path) time.Duration {
	return max(path.SmoothedRTT, r.previous.sending, leastRound)
}
