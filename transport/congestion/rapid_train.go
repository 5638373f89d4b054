// How rapid shapes its trains, and reads their steps back.

package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// A packet's Mark holds its step's kind and its place in the step.
const (
	markOpening uint32 = 1 << iota
	markFast
	markBurst // a fast step that may overflow a small buffer
	markTail  // in the second half
	markLast
)

const (
	// shortestStep leaves three packets to choose the least delayed from.
	shortestStep = 6
	// A fast step is sent at the pace times a gain: cruiseGain, the dissertation's
	// ratio between rates, or more where noise would hide that. A scout is a fast
	// step that looks far ahead, once cruising finds no limit (fitted).
	cruiseGain, burstGain, mostCruiseGain = 1.15, 1.3, 1.5
	scoutGain, noisyScoutGain             = 3, 2.1
	// mostArrears bounds the queue that making up for a stall can build.
	mostArrears = 1500 * time.Microsecond
	// lateBias makes a later packet the anchor unless an earlier one was quicker by
	// this part of the time between them. It is just above the slope that cruiseGain
	// gives the delay, so on a quiet path the anchor is the step's last packet.
	lateBias = 0.2
)

// openingWindow is small enough for the buffers of slow links.
func openingWindow(path *Path) units.Bytes { return min(32*path.PacketSize, 160*units.KB) }

// trainShape returns the gain and the length of the next fast step.
func (r *rapid) trainShape() (units.Rate, time.Duration) {
	d, length := &r.delay, r.delay.stepTime()
	// swing is the queue that the step may build.
	swing := d.cushion - d.queue/2
	switch {
	case r.bucket.policed && !d.standing():
		return 1, length
	case r.bucket.rate > 0 && !d.standing():
		return cruiseGain, length
	case r.room.scouting && length <= 4*leastStepTime:
		return scoutGain, max(length/2, leastStepTime)
	case r.room.scouting:
		return noisyScoutGain, length / 2
	case r.rival.evidence > holdingEvidence/2:
		// A queue that is long anyway can afford a stronger signal of the capacity.
		swing = d.queue / 8
		length = clamp(d.queue/4, length, longestStepTime)
	}
	return units.Rate(clamp(1+ratio(swing, d.stepTime()), cruiseGain, mostCruiseGain)), length
}

// trainShaper gives each packet its gap.
type trainShaper struct {
	// kind is the step's mark, and mark the next packet's.
	kind, mark    uint32
	gain          units.Rate
	packets, left int
	// due is when the next packet should leave, and owed the time lost to the host's stalls.
	due  units.Time
	owed time.Duration
}

// begin starts the slow step that is due, or else a new train. Both steps have
// the same number of packets, and together they keep the pace.
func (t *trainShaper) begin(gain units.Rate, packets int) {
	if t.kind&markFast != 0 && t.left == 0 {
		t.kind, t.gain = 0, 1/(2-1/t.gain)
	} else if t.kind, t.gain, t.packets = markFast, gain, packets; gain > burstGain {
		t.kind |= markBurst
	}
	t.left = t.packets
}

func (t *trainShaper) beginOpening(path *Path) {
	packets := int((openingWindow(path) + path.PacketSize - 1) / path.PacketSize)
	*t = trainShaper{kind: markOpening, packets: packets, left: packets}
}

// next marks a packet and returns the rate for the gap after it. With catchUp,
// time lost to the host's stalls is made up at twice the rate.
func (t *trainShaper) next(p *Packet, pace units.Rate, path *Path, catchUp bool) units.Rate {
	mark := t.kind
	if t.left--; t.left == 0 {
		mark |= markLast
	}
	// A step's last packet leads a batch, and so meets the queue that even gaps would have built.
	p.Apart = t.left == 0 || t.kind&(markOpening|markBurst) != 0
	if t.kind == markOpening {
		if p.Mark = mark | markTail; t.left > 0 {
			return lineRate(path)
		}
		// Without a pause, a port that takes packets early would take more at line rate.
		return units.RateOf(path.PacketSize, max(path.MinRTT/2, time.Microsecond))
	}
	if t.left < t.packets/2 {
		mark |= markTail
	}
	// A packet belongs to the step that set the gap before it.
	p.Mark, t.mark = t.mark, mark

	rate := min(pace*t.gain, lineRate(path))
	if p.Held == LimitHost && catchUp && t.due != 0 {
		t.owed = min(t.owed+p.Planned.Sub(t.due), mostArrears)
	} else if p.Held != LimitNone {
		t.owed = 0
	}
	if t.owed > 0 {
		rate *= 2
		t.owed -= rate.TimeFor(p.Size)
	}
	t.due = p.Planned.Add(rate.TimeFor(p.Size))
	return rate
}

// anchor is the packet that stands for a step: the least delayed of its second half.
type anchor struct {
	sent  units.Time
	delay time.Duration
	// offset counts the bytes sent before it.
	offset units.Bytes
	known  bool
}

// step is what became of one step.
type step struct {
	// span runs from the last step's anchor to this one's. Only a timed step has them.
	span
	before, queue time.Duration // at the two anchors
	timed         bool
	low           time.Duration // the least queue that any packet met

	// length runs from the last step's end to this one's.
	length time.Duration
	end    units.Time
	// runs counts the runs in which packets were lost.
	packets, lost, runs  int
	opening, fast, burst bool
	// held means that something other than the controller set a gap.
	held bool
}

// stretch is the load on the link over its capacity. A full buffer shows that by loss, not delay.
func (s *step) stretch(overflowing bool) float64 {
	stretch := ratio(s.arriving, max(s.sending, 1))
	if overflowing {
		stretch *= ratio(s.packets, max(s.packets-s.lost, 1))
	}
	return stretch
}

func (s *step) heavy() bool { return s.lost >= shortestStep && s.lost > s.packets/8 }

// stepReader gathers resolved packets into steps.
type stepReader struct {
	step
	from, best, lowest anchor
	offset             units.Bytes
	previous           Packet
	arrived            units.Time // the last stamp
}

func (r *stepReader) add(now units.Time, p *Packet, model *delayModel, path *Path) {
	var gap time.Duration
	if r.offset > 0 {
		gap = max(p.Sent.Sub(r.previous.Sent), 0)
	}
	r.packets, r.length = r.packets+1, r.length+gap
	r.opening, r.fast, r.burst = p.Mark&markOpening != 0, p.Mark&markFast != 0, p.Mark&markBurst != 0
	// A link that has stood idle, as after the opening, says nothing of its rate. Such time is left out of the span.
	if r.packets == 1 && r.fast && model.queueIn(r.from.delay) < model.target/4 {
		r.from.sent, r.from.offset = r.previous.Sent, r.offset-r.previous.Size
	}
	if p.paused() || r.previous.Mark&markOpening != 0 && !r.opening {
		if r.held = true; gap > model.queue+model.target {
			r.from.known, r.best.known = false, false
		}
	}
	if p.Lost {
		if r.lost++; !r.previous.Lost {
			r.runs++
		}
	} else if p.timed() {
		trip := now.Sub(p.Sent)
		model.followBase(p.delay(), trip, path)
		r.listen(p, gap, trip, model)
		r.considerAnchor(p, model)
	}
	r.previous, r.end, r.offset = *p, p.Sent, r.offset+p.Size
}

// listen tells the model of any silence before a packet's arrival.
func (r *stepReader) listen(p *Packet, gap, trip time.Duration, model *delayModel) {
	if p.Held == LimitHost {
		model.hear(min(gap, mostArrears))
	} else if r.previous.timed() && !r.opening {
		// A filling queue may add half to a gap. A step of the receiver's clock does not show in the round trip.
		model.hear(min(p.Arrived.Sub(r.arrived)-max(gap, p.Planned.Sub(r.previous.Planned))*3/2, trip-model.trip))
	}
	r.arrived = p.Arrived
}

func (r *stepReader) considerAnchor(p *Packet, model *delayModel) {
	here := anchor{p.Sent, p.delay(), r.offset, true}
	if !r.lowest.known || here.delay < r.lowest.delay {
		r.lowest = here
	}
	switch {
	case !r.from.known:
		if r.from = here; !r.opening {
			// One packet cannot be told from noise, and no queue grew while the flow was silent.
			r.from.delay = min(here.delay, model.base+model.queue)
		}
	case p.Mark&markTail == 0:
	case !r.best.known, r.opening, here.delay-r.best.delay <= time.Duration(lateBias*float64(here.sent-r.best.sent)):
		r.best = here
	}
}

func (r *stepReader) finish(model *delayModel) step {
	s := r.step
	if s.timed = r.best.known; s.timed {
		s.before, s.queue = model.queueIn(r.from.delay), model.queueIn(r.best.delay)
		s.bytes, s.sending = r.best.offset-r.from.offset, max(r.best.sent.Sub(r.from.sent), 0)
		s.arriving = max(s.sending+s.queue-s.before, 0)
		r.from, s.low = r.best, model.queueIn(r.lowest.delay)
	}
	r.step, r.best, r.lowest = step{}, anchor{}, anchor{}
	return s
}
