package gen

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// framing is what a frame with its FCS takes on the wire besides itself: the
// preamble and the inter-frame gap.
const framing = 20

// step is a frame's size and the nanoseconds from its start to the next one's.
type step struct {
	size int
	gap  float64
}

// shape is a pattern worked out: a cycle of steps, whose gaps may be random.
type shape struct {
	steps []step
	// vary, if not nil, turns a step's mean gap into the one to use.
	vary func(step) float64
	// rate is the average on the wire; infinite if the flow is not paced.
	rate units.Rate
	// frames holds, for each step of a verbatim replay, what was captured.
	frames [][]byte
	// isTrain means that each cycle is a train, which an underrun spoils.
	isTrain bool
	notes   []string
}

// imix is the simple Internet mix, 7 : 4 : 1, spread evenly.
var imix = []int{64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 594, 64}

func newShape(f *Flow, info port.Info) (s shape, err error) {
	pattern, link := f.pattern(), info.LinkRate
	switch pattern {
	case "replay":
		if s, err = loadCapture(f, info); err != nil {
			return s, err
		}
	case "imix":
		for _, size := range imix {
			s.steps = append(s.steps, step{size: max(size, f.smallestFrame())})
		}
	default:
		s.steps = []step{{size: int(cmp.Or(f.Size, defaultFrame))}}
	}
	if f.Size != 0 && (pattern == "replay" || pattern == "imix") {
		s.notes = append(s.notes, "the pattern "+pattern+" has its own frame sizes; the size given is not used")
	}
	if f.Rate == (Rate{}) {
		return s, nil
	}
	if s.rate, err = f.Rate.onWire(s.meanWire(), link); err != nil {
		return s, err
	}
	for i := range s.steps {
		s.steps[i].gap = s.rate.Nanos(units.Bytes(s.steps[i].size + framing))
	}
	switch pattern {
	case "chirp":
		err = s.climb(f, pacer.Train{Steps: 15, PerStep: 1, Ratio: 1.2}, link)
	case "train":
		err = s.climb(f, pacer.DefaultTrain(), link)
	}
	return s, err
}

func (s *shape) paced() bool { return !math.IsInf(float64(s.rate), 1) }

func (s *shape) meanWire() float64 {
	total := 0
	for _, each := range s.steps {
		total += each.size + framing
	}
	return float64(total) / float64(len(s.steps))
}

func (s *shape) largest() (size int) {
	for _, each := range s.steps {
		size = max(size, each.size)
	}
	return size
}

// climb turns a constant flow into back-to-back trains of the same average rate.
func (s *shape) climb(f *Flow, train pacer.Train, link units.Rate) error {
	train = pacer.Train{Steps: cmp.Or(f.Steps, train.Steps), PerStep: cmp.Or(f.PerStep, train.PerStep), Ratio: cmp.Or(f.Ratio, train.Ratio)}
	const widest = 1e6
	if math.Pow(train.Ratio, float64(train.Steps-1)) > widest {
		return errors.New("the top step would be over a million times the first; use fewer steps or a smaller ratio")
	}
	top := func() units.Rate { return train.Rates(nil, s.rate)[train.Steps-1] }
	if link > 0 && s.rate <= link && top() > link {
		if f.Ratio != 0 {
			return fmt.Errorf("the top step, %v, is above the link's %v", top(), link)
		}
		for train.Ratio > 1 && top() > link {
			train.Ratio = max(train.Ratio-0.001, 1)
		}
		s.notes = append(s.notes, fmt.Sprintf("the steps are only %.3f times apart, so that the top one fits the link", train.Ratio))
	}
	size := s.steps[0].size
	s.steps, s.isTrain = nil, true
	for _, rate := range train.Rates(nil, s.rate) {
		for range train.PerStep {
			s.steps = append(s.steps, step{size, rate.Nanos(units.Bytes(size + framing))})
		}
	}
	return nil
}

// randomize gives one copy of a random flow its own draws.
func (s *shape) randomize(f *Flow, link units.Rate, random *rand.Rand) error {
	switch f.pattern() {
	case "poisson":
		s.vary = func(mean step) float64 { return mean.gap * random.ExpFloat64() }
	case "pareto":
		peak, err := s.peak(f, link)
		s.vary = bursts(cmp.Or(f.Burst, 45*units.KB), s.rate, peak, random)
		return err
	}
	return nil
}

func (s *shape) peak(f *Flow, link units.Rate) (units.Rate, error) {
	ceiling := cmp.Or(link, units.Rate(math.Inf(1)))
	if f.Peak == (Rate{}) {
		return max(min(4*s.rate, ceiling), s.rate), nil
	}
	peak, err := f.Peak.onWire(s.meanWire(), link)
	switch {
	case err != nil:
		return 0, err
	case f.Peak.unit == unlimited:
		return max(ceiling, s.rate), nil
	case peak < s.rate:
		return 0, fmt.Errorf("the peak, %v, is below the average rate, %v", peak, s.rate)
	case peak > ceiling:
		return 0, fmt.Errorf("the peak, %v, is above the link's %v", peak, link)
	}
	return peak, nil
}

// bursts alternates bursts of Pareto-distributed size, sent at peak, with
// exponential pauses that bring the average down to rate. What is left of a
// burst after its last whole frame goes to the next, so the average is exact.
func bursts(mean units.Bytes, rate, peak units.Rate, random *rand.Rand) func(step) float64 {
	// Just under 2: the mean is finite and the variance is not.
	const tail = 1.9
	smallest := float64(mean) * (tail - 1) / tail
	meanPause := rate.Nanos(mean) - peak.Nanos(mean)
	draw := func() float64 { return smallest * math.Exp(random.ExpFloat64()/tail) }
	left := draw()
	return func(frame step) float64 {
		wire := frame.size + framing
		gap := peak.Nanos(units.Bytes(wire))
		for left -= float64(wire); left <= 0; left += draw() {
			gap += meanPause * random.ExpFloat64()
		}
		return gap
	}
}
