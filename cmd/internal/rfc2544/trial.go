package rfc2544

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// attempts is how often a trial is run before the tester gives up on its load.
	attempts = 5
	// nearly is the share of a load below which the tester has not offered it at all.
	nearly = 0.95
	// timeSlices is how many parts a trial is cut into, to see whether a queue grows.
	timeSlices = 8
	// noise is how much the least latency of one part may exceed that of the last by chance.
	noise = 15 * time.Microsecond
)

// load is what one trial offers, in each direction.
type load struct {
	size size
	rate units.Rate
	// It lasts for duration or, in a burst, for that many frames.
	duration time.Duration
	frames   uint64
	// catchUp lets the tester make up for a stall with a burst. Otherwise it carries
	// on from the present, which lowers the mean rate and never raises the load.
	catchUp bool
}

// verdict is what a trial says of its load.
type verdict string

const (
	passed verdict = "passed"
	// failed is the device's doing: it lost frames, or its queue grew throughout.
	failed verdict = "failed"
	// short is a pass at less than the rate asked for.
	short verdict = "short"
	// void means that the tester's own faults may account for the loss.
	void verdict = "void"
)

// trial is one run of a load, and its judgement.
type trial struct {
	Test    string     `json:"test"`
	Asked   units.Rate `json:"asked_bps"`
	Offered units.Rate `json:"offered_bps"`
	Seconds float64    `json:"seconds"`
	Sent    uint64     `json:"sent"`
	Lost    uint64     `json:"lost"`
	Verdict verdict    `json:"verdict"`
	// Reason is why it did not simply pass.
	Reason   string `json:"reason,omitempty"`
	Repeated bool   `json:"repeated"`

	// doubtful means that a failure is small beside a disturbance of the tester,
	// which a device on the same host will have shared.
	doubtful bool
	// forwarded is the rate at which frames came out, in the slower direction.
	forwarded units.Rate
	outcome   gen.Outcome
}

func (t *trial) carried() bool { return t.Verdict == passed || t.Verdict == short }

// judge weighs each direction, and keeps the worse.
func (s *suite) judge(l load, outcome gen.Outcome) trial {
	t := trial{Asked: l.rate, Offered: l.rate, Seconds: outcome.Seconds, Sent: outcome.Packets, Lost: outcome.Lost, Verdict: passed, outcome: outcome}
	t.forwarded = l.rate
	order := []verdict{passed, short, void, failed}
	for _, leg := range outcome.Legs {
		if leg.Packets > 1 {
			t.Offered, t.forwarded = min(t.Offered, offered(l, &leg)), min(t.forwarded, leg.ReceivedWire)
		}
		if v, reason, doubtful := s.judgeLeg(l, &leg); slices.Index(order, v) > slices.Index(order, t.Verdict) {
			t.Verdict, t.Reason, t.doubtful = v, reason, doubtful
		}
	}
	return t
}

// offered returns the rate that a leg sustained. A tester that catches up at the
// very end only leaves its backlog in the device's queue, which does not count.
func offered(l load, o *gen.Outcome) units.Rate {
	if l.catchUp && o.Bunched > 0 && o.Lost == 0 {
		return o.ReceivedWire
	}
	return o.Wire
}

func (s *suite) judgeLeg(l load, o *gen.Outcome) (v verdict, reason string, doubtful bool) {
	tolerated := s.loss
	if l.frames > 0 {
		tolerated = 0
	}
	// A frame that came in a burst can cost a queue at most one other.
	own, sent := o.Dropped+o.Overflows, float64(o.Packets)
	excess := float64(o.Lost) - math.Floor(tolerated*sent)
	beyond := excess - float64(own+o.Bunched)
	stall, late := time.Duration(o.WorstLate*1000), report.Micros(o.WorstLate)
	loss := "lost " + report.Percent(o.LossRatio)
	if o.Damaged > 0 {
		loss += fmt.Sprintf(", of which %d frames came damaged", o.Damaged)
	}
	if beyond > 0 {
		return failed, loss, stall > time.Millisecond && beyond < min(o.Skipped*o.PPS, sent/10)
	}
	// A queue that grows would overflow in a longer trial. What it gained counts as lost.
	if gain, steady := queueGain(o.Timeline); l.frames == 0 && (steady || o.Lost > own && excess <= 0) &&
		gain > timeSlices/2*noise && float64(o.Lost-min(own, o.Lost))/sent+gain.Seconds()/o.Seconds > tolerated {
		grew := "the device's queue grew by " + report.Micros(1e6*gain.Seconds())
		// Making up for a stall leaves a queue as long as the stall.
		if l.catchUp && o.Bunched > 0 && gain < stall+timeSlices*noise {
			return void, fmt.Sprintf("%s, but the tester made up for a stall of %s", grew, late), false
		}
		return failed, grew, o.Bunched > 0 && gain < 2*stall
	}
	switch {
	case excess > 0 && o.Dropped > 0:
		return void, fmt.Sprintf("the tester's own port refused %d frames", o.Dropped), false
	case excess > 0 && o.Overflows > 0:
		return void, fmt.Sprintf("the tester had no room to receive %d frames", o.Overflows), false
	case excess > 0:
		return void, fmt.Sprintf("%s, but the tester sent %d frames late, by up to %s", loss, o.Bunched, late), false
	}
	// A stall that outlasts the trial shortens it, and leaves the rate as it was.
	share := float64(offered(l, o) / l.rate)
	if l.frames == 0 {
		share = min(share, (sent+1)/(l.size.pps(l.rate)*l.duration.Seconds()))
	}
	if o.Packets > 1 && share < 1-s.resolution/2 {
		return short, fmt.Sprintf("the tester was late by up to %s, and offered only %s", late, report.Percent(share)), false
	}
	return passed, "", false
}

// queueGain returns how much the least latency rose over a trial, beyond what
// chance explains, and whether it rose steadily: mostly, or still at the end.
func queueGain(timeline []gen.Slice) (gain time.Duration, steady bool) {
	var floors, rises []time.Duration
	for _, part := range timeline[:min(len(timeline), timeSlices)] {
		if part.Timed > 0 {
			floors = append(floors, time.Duration(part.Least*1000))
		}
	}
	if len(floors) < timeSlices/2 {
		return 0, false
	}
	for i := range len(floors) - 1 {
		rises = append(rises, floors[i+1]-floors[i])
	}
	ending := slices.Min(rises[len(rises)-2:])
	slices.Sort(rises)
	steady = rises[(len(rises)-1)/2] > noise || ending > 3*noise
	if gain = floors[len(floors)-1] - floors[0]; !steady {
		gain -= timeSlices * noise
	}
	return gain, steady
}

// decide repeats a load until a trial is free of the tester's own faults, and returns that
// one. If none is, it returns the most informative.
func (s *suite) decide(ctx context.Context, test string, l load) (best trial, err error) {
	l.catchUp = s.catchUp && l.frames == 0
	for attempt, slow := 1, 0; ; attempt++ {
		outcome, err := s.offer(ctx, l)
		if err != nil {
			return trial{}, err
		}
		t := s.judge(l, outcome)
		t.Test = test
		farShort, failedBefore := t.Offered < nearly*l.rate, best.Verdict == failed
		switch t.Verdict {
		case passed:
			s.catchUp = l.catchUp
		case failed:
			t.Repeated, l.catchUp = !failedBefore && (t.doubtful || test == loading && farShort), false
		case short:
			// Bursts only make a trial harder for the device, so a pass with them stands.
			tries := map[string]int{searching: 2, confirming: 3}[test]
			t.Repeated, l.catchUp = attempt < tries || farShort || failedBefore, l.frames == 0
		case void:
			t.Repeated, l.catchUp, s.catchUp = true, false, false
		}
		// A tester that falls far short again and again is not stalled, but at its limit.
		if farShort {
			slow++
		}
		if t.Repeated = t.Repeated && attempt < attempts && slow < 3; t.Repeated && t.Verdict == failed {
			t.Reason += fmt.Sprintf(", but the tester was held up for %s", report.Micros(outcome.WorstLate))
		}
		s.record(l, t)
		if t.saysMoreThan(&best) {
			best = t
		}
		if !t.Repeated {
			return best, nil
		}
	}
}

// saysMoreThan ranks two trials of one load. Of two that fell short of the rate, the faster
// wins.
func (t *trial) saysMoreThan(other *trial) bool {
	if t.Verdict == short && other.Verdict == short {
		return t.Offered*units.Rate(t.Sent) > other.Offered*units.Rate(other.Sent)
	}
	order := []verdict{void, short, failed, passed}
	return slices.Index(order, t.Verdict) >= slices.Index(order, other.Verdict)
}
