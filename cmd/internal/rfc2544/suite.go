package rfc2544

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/units"
)

// What a trial is for.
const (
	searching  = "search"
	confirming = "confirm"
	timing     = "latency"
	loading    = "loss"
	bursting   = "burst"
)

// What held a throughput down.
const (
	byDevice = "device"
	byLink   = "link"
	byTester = "tester"
)

// settings are what the user chose.
type settings struct {
	link             units.Rate
	loss, resolution float64
	// full is the length of a trial that gives a result; brief, of one that only searches.
	full, brief         time.Duration
	withLoss, withBurst bool
	repeats             int
}

// suite runs the tests of RFC 2544, sections 26.1 to 26.4. It touches no port and
// reads no clock: offer runs each trial, and record hears of it.
type suite struct {
	settings
	offer  func(context.Context, load) (gen.Outcome, error)
	record func(load, trial)
	// catchUp is whether the last pass needed it. If so, the next is likely to.
	catchUp bool
}

// measure runs every test for one size. The result holds what was found before any error.
func (s *suite) measure(ctx context.Context, r *sizeResult) error {
	best, ceiling, err := s.throughput(ctx, r)
	if err != nil {
		return err
	}
	if best != nil {
		if best, err = s.latency(ctx, r, best); err != nil {
			return err
		}
		if o := best.outcome; o.Reordered > 0 || o.Duplicates > 0 {
			r.note("At this rate %d frames were reordered and %d duplicated.", o.Reordered, o.Duplicates)
		}
	}
	if s.withLoss {
		if err := s.lossAgainstLoad(ctx, r, best, ceiling); err != nil {
			return err
		}
	}
	if s.withBurst && best != nil {
		return s.backToBack(ctx, r, best, ceiling)
	}
	return nil
}

// throughput returns the full trial that stands for the result, which is nil if no
// rate passed, and the highest rate that the tester can offer.
func (s *suite) throughput(ctx context.Context, r *sizeResult) (best *trial, ceiling units.Rate, err error) {
	// above is the slowest trial that did not hold.
	var above *trial
	try := func(test string, duration time.Duration) func(float64) (finding, error) {
		return func(rate float64) (finding, error) {
			t, err := s.decide(ctx, test, load{size: r.size, rate: units.Rate(rate), duration: duration})
			ceiling = max(ceiling, t.Offered)
			found := finding{holds: t.carried() && t.Offered >= nearly*t.Asked, hint: float64(t.forwarded) / (1 - s.loss)}
			if found.holds {
				best = &t
			} else if above = &t; t.Verdict != failed && t.Offered < nearly*t.Asked {
				found.reach = float64(t.Offered)
			}
			return found, err
		}
	}
	// Slower than this, a trial has too few frames to mean anything.
	const fewest = 20
	b := bracket{floor: min(fewest/r.size.pps(1)/s.brief.Seconds(), float64(s.link)), resolution: s.resolution}
	first := searching
	if s.brief == s.full {
		first = confirming
	}
	rate, err := b.search(float64(s.link), try(first, s.brief))
	if err == nil && rate > 0 && first == searching {
		best = nil
		_, err = b.search(rate, try(confirming, s.full))
	}
	if err != nil {
		return nil, 0, err
	}

	switch r.Limit = byDevice; {
	case above != nil && above.Verdict != failed:
		r.Limit = byTester
		r.note("The tester is the limit, and the device may be faster. %s.", whyNot(above))
	case best == nil:
		r.note("No rate passed: even at %v, %s. If the device loses frames at any load, allow for that with --loss.", above.Asked, above.Reason)
	case best.Verdict == short:
		r.Limit = byTester
		r.note("The tester was held up in every try, and offered only %v of %v. The device may be that much faster; give the tester an idle core with taskset.", best.Offered, best.Asked)
	case above == nil:
		r.Limit = byLink
	}
	if best != nil {
		r.adopt(best)
	}
	return best, ceiling, nil
}

func whyNot(t *trial) string {
	if t.Verdict == short && t.outcome.Shortfall != "" {
		return "It " + t.outcome.Shortfall
	}
	return fmt.Sprintf("At %v, %s; give the tester an idle core with taskset", t.Asked, t.Reason)
}

// lossAgainstLoad goes down from the link's rate in tenths, until two loads in a
// row lose nothing. It leaves out those that the tester cannot offer.
func (s *suite) lossAgainstLoad(ctx context.Context, r *sizeResult, best *trial, ceiling units.Rate) error {
	add := func(t *trial) {
		r.Loss = append(r.Loss, lossPoint{100 * float64(t.Offered/s.link), t.Offered, t.outcome.LossRatio, 100 * float64(t.Asked/s.link)})
	}
	if best != nil {
		add(best)
	}
	defer func() { slices.SortFunc(r.Loss, func(a, b lossPoint) int { return cmp.Compare(b.Offered, a.Offered) }) }()
	top := s.link
	if ceiling < s.link/10 {
		top = ceiling
	}
	for tenths, clean := 10, 0; tenths > 0 && clean < 2; tenths-- {
		rate := top * units.Rate(tenths) / 10
		if rate*nearly > ceiling {
			continue
		}
		t, err := s.decide(ctx, loading, load{size: r.size, rate: rate, duration: s.brief})
		if err != nil {
			return err
		}
		if t.Verdict == void {
			continue
		}
		if add(&t); t.Lost == 0 {
			clean++
		} else {
			clean = 0
		}
	}
	if ceiling < nearly*s.link {
		r.note("Loads above %v were not tried, because the tester cannot offer them.", ceiling)
	}
	return nil
}

// backToBack finds the longest burst that loses nothing. Its frames follow each
// other at the link's rate or, if the tester cannot do that, as closely as it can.
func (s *suite) backToBack(ctx context.Context, r *sizeResult, best *trial, ceiling units.Rate) error {
	rate := s.link
	if ceiling < nearly*s.link {
		rate = 0.8 * ceiling
	}
	if r.Limit == byLink && best.Lost == 0 {
		r.Burst = &burst{Frames: float64(best.outcome.Legs[0].Packets), Rate: rate, AtLeast: true}
		return nil
	}
	if r.Limit == byTester || rate < s.link && rate < 1.1*r.Throughput {
		r.note("Bursts were not tried, because the tester cannot outrun the device.")
		return nil
	}
	longest := max(float64(uint64(r.size.pps(rate)*s.full.Seconds())), 2)
	top := max(float64(uint64(r.size.pps(rate)*s.brief.Seconds())), 2)
	result := &burst{Rate: rate}
	var found []float64
	for len(found) < s.repeats {
		testers, offered := false, rate
		frames, err := bracket{floor: 1, resolution: 2 * s.resolution, whole: true}.search(top, func(frames float64) (finding, error) {
			t, err := s.decide(ctx, bursting, load{size: r.size, rate: rate, frames: uint64(frames)})
			if t.carried() {
				offered = t.Offered
			} else {
				testers = t.Verdict == void
			}
			// Once the queue is full, the device loses all but its own share of each further frame.
			overload := max(1-float64(min(t.forwarded, r.Throughput)/t.Offered), s.resolution)
			return finding{holds: t.carried(), hint: frames - float64(t.Lost)/float64(len(t.outcome.Legs))/overload}, err
		})
		if err != nil {
			return err
		}
		if frames == top && top < longest {
			top = min(4*top, longest)
			continue
		}
		found, top = append(found, frames), min(max(2*frames, 2), longest)
		result.Rate, result.AtLeast = min(result.Rate, offered), result.AtLeast || testers || frames == longest
	}
	if result.Frames = stat.Mean(found, nil); len(found) > 1 {
		result.Deviation = stat.StdDev(found, nil)
	}
	if r.Burst = result; result.Rate < nearly*s.link {
		r.note("The longest burst went at only %v, as the tester could do no better. At the link's rate it would be shorter.", result.Rate)
	}
	return nil
}

// adopt makes a trial's rate the throughput.
func (r *sizeResult) adopt(t *trial) {
	r.Throughput, r.ThroughputPPS, r.LossRatio = t.Offered, r.size.pps(t.Offered), t.outcome.LossRatio
}

func (r *sizeResult) note(format string, args ...any) {
	r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
}
