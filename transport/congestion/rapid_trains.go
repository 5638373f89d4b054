package congestion

// The three kinds of train that rapid sends, and how they are read back.

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// A packet's Mark holds its train's kind and its place in it.
const (
	markSteps   uint32 = iota // RAPID's staircase of rates
	markScout                 // a short burst well above the pace, then a pause
	markOpening               // the first flight, back to back
	markKind    uint32 = 3

	markFirst uint32 = 1 << 2
	markLast  uint32 = 1 << 3
	markCut   uint32 = 1 << 4 // with markLast: the window ended the train early
)

// Lengths of trains, in packets.
const (
	readableTrain = 8
	shortestTrain = 16
	longestTrain  = 256
)

const (
	// A staircase is shortened to last no longer than this.
	briefTrain = 6 * time.Millisecond
	// scoutTime is a scout's share of time, which bounds the queue it can build.
	// It is several times the usual interrupt coalescing.
	scoutTime = time.Millisecond
)

func openingWindow(path *Path) units.Bytes {
	return min(32*path.PacketSize, 160*units.KB)
}

// trainShaper gives each packet its gap.
type trainShaper struct {
	kind          uint32
	rates         [4]units.Rate
	perStep       int
	placed, left  int
	step, stepEnd int
	// pause, if set, is the rate for the gap after the last packet.
	pause units.Rate
}

func (s *trainShaper) begin(kind uint32, steps, perStep int) {
	*s = trainShaper{kind: kind, perStep: perStep, left: steps * perStep, stepEnd: perStep}
}

// beginSteps starts a staircase, or an even train where the path punishes bursts.
func (s *trainShaper) beginSteps(pace units.Rate, brief time.Duration, even bool, path *Path) {
	shape := pacer.DefaultTrain()
	fits := int(pace.BytesIn(brief) / path.PacketSize)
	shape.PerStep = clamp(fits, shortestTrain, shape.Len()) / shape.Steps
	// The top step lies 1.6 ratios above the mean, and must fit on the sender's link.
	if shape.Ratio = min(shape.Ratio, max(1+(ratio(lineRate(path), pace)-1)/1.7, 1)); even || shape.Ratio < 1.001 {
		shape.Ratio = 1
	}
	s.begin(markSteps, shape.Steps, shape.PerStep)
	shape.Rates(s.rates[:0], pace)
}

func (s *trainShaper) beginScout(pace units.Rate, gain float64, path *Path) {
	packets := clamp(int(pace.BytesIn(scoutTime)/path.PacketSize), shortestTrain, longestTrain)
	s.begin(markScout, 1, packets)
	s.rates[0] = min(pace*units.Rate(gain), lineRate(path))
	s.pause = 1 / (units.Rate(packets)/min(pace, s.rates[0]) - units.Rate(packets-1)/s.rates[0])
}

func (s *trainShaper) beginOpening(path *Path) {
	s.begin(markOpening, 1, int((openingWindow(path)+path.PacketSize-1)/path.PacketSize))
	s.rates[0] = lineRate(path)
	// Without a pause, a port that takes packets early would take them at line rate.
	s.pause = units.RateOf(path.PacketSize, max(path.MinRTT/2, time.Microsecond))
}

// next marks a packet and returns the rate for the gap after it.
func (s *trainShaper) next(p *Packet, windowFull bool) units.Rate {
	if p.Mark = s.kind; s.placed == 0 {
		p.Mark |= markFirst
	}
	if s.placed == s.stepEnd {
		s.step, s.stepEnd = s.step+1, s.stepEnd+s.perStep
	}
	s.placed++
	s.left--
	switch {
	case s.left == 0:
		if p.Mark |= markLast; s.pause > 0 {
			return s.pause
		}
	case windowFull && s.placed >= readableTrain:
		// Its verdict must not wait a round trip for the rest of the train.
		p.Mark, s.left = p.Mark|markLast|markCut, 0
	}
	return s.rates[s.step]
}

const (
	// mostArrears bounds the queue that making up for a stall can build.
	mostArrears = 1500 * time.Microsecond
	hurry       = 2
)

// arrears makes up the time that a busy host loses to short stalls. On a full
// link that leaves a queue as long as the stall, which then covers the next one.
type arrears struct {
	owed time.Duration
	// The last packet, and the rate that set the gap after it.
	planned units.Time
	size    units.Bytes
	rate    units.Rate
}

func (a *arrears) repay(p *Packet, rate units.Rate, forbidden bool) units.Rate {
	switch {
	case p.Held == LimitHost && a.rate > 0 && !forbidden:
		a.owed = min(a.owed+p.Planned.Sub(a.planned)-a.rate.TimeFor(a.size), mostArrears)
	case p.Held != LimitNone:
		a.owed = 0
	}
	if a.owed > 0 {
		rate *= hurry
		a.owed -= (hurry - 1) * rate.TimeFor(p.Size)
	}
	a.planned, a.size, a.rate = p.Planned, p.Size, rate
	return rate
}

// train is what became of one train.
type train struct {
	kind uint32
	// probes is valid until the reader's next packet.
	probes []estimator.Probe
	span
	begin, end  units.Time // of sending
	delivered   units.Bytes
	lost, timed int
	// least is the least one-way delay, and queue the part of it spent in queues.
	least, queue time.Duration
	// paused is the time spent waiting for a window or for data.
	paused time.Duration
	// whole means that it has all its packets; held, that something other than
	// the controller delayed one; cut, that a pause ended it early.
	whole, held, cut bool
	// stalled means that it was the host that delayed one.
	stalled bool
}

// trainReader gathers resolved packets into a train.
type trainReader struct {
	probes []estimator.Probe
	train  train
	last   bool // the latest packet ended its train
}

func (r *trainReader) add(p *Packet) {
	t := &r.train
	if len(r.probes) == 0 {
		*t = train{kind: p.Mark & markKind, begin: p.Sent, least: math.MaxInt64, whole: p.Mark&markFirst != 0}
	}
	r.probes = append(r.probes, p.probe())
	if p.Held != LimitNone && p.Held != LimitCap && len(r.probes) > 1 {
		if t.held = true; p.Held != LimitHost {
			t.paused += p.Sent.Sub(t.end)
		} else {
			t.stalled = true
		}
	}
	t.end = p.Sent
	t.cut = p.Mark&markCut != 0
	r.last = p.Mark&markLast != 0
	if p.Lost {
		t.lost++
		return
	}
	t.delivered += p.Size
	if p.timed() {
		t.timed++
		t.least = min(t.least, p.delay())
	}
}

func (r *trainReader) finish() train {
	t := r.train
	t.cut = t.cut || !r.last
	t.probes, t.span, t.whole = r.probes, spanOf(r.probes), t.whole && !t.cut
	r.probes = r.probes[:0]
	return t
}

// deliveredShare is the part of the train that arrived.
func (t *train) deliveredShare() float64 { return 1 - ratio(t.lost, len(t.probes)) }
