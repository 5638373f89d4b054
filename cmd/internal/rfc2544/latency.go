package rfc2544

import (
	"context"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// negligible is a share of bunched frames, those that the tester sent late and so in a burst,
// too small to show in the percentiles.
const negligible = 0.0005

// latency records the latency of the trial that confirmed the throughput. If the tester's
// bursts or a load just over the limit left a standing queue in the device, it runs another
// trial. It returns the trial that now gives the throughput.
func (s *suite) latency(ctx context.Context, r *sizeResult, best *trial) (*trial, error) {
	o := best.outcome
	if bunched(&o) > negligible || o.Bunched > 0 && queueStood(&o) {
		l := load{size: r.size, rate: best.Asked, duration: s.full}
		outcome, err := s.offer(ctx, l)
		if err != nil {
			return nil, err
		}
		t := s.judge(l, outcome)
		t.Test = timing
		if s.record(l, t); t.carried() && bunched(&outcome) < bunched(&o) {
			o = outcome
		}
	}
	// A load just above the device's limit can pass, because each pause of the tester drains
	// the queue before it overflows. A trial at a lower load tells that apart from a device
	// whose latency always varies.
	if queueStood(&o) && best.Lost == 0 {
		lower, err := s.decide(ctx, confirming, load{size: r.size, rate: best.Asked * units.Rate(1-s.resolution), duration: s.full})
		if err != nil {
			return nil, err
		}
		if lower.Verdict == passed && lower.outcome.Latency != nil && waited(&lower.outcome) < waited(&o)/2 {
			r.note("%v passed too, but only with a queue of %s standing in the device.", best.Offered, report.Micros(waited(&o)))
			if r.Limit == byLink {
				r.Limit = byDevice
			}
			best, o = &lower, lower.outcome
			r.adopt(best)
		}
	}
	r.Latency, r.MeanLatency, r.Histogram = o.Latency, o.MeanLatency, o.Histogram
	if bunched(&o) > 20*negligible {
		r.note("The tester sent %s of the frames in bursts, which adds to their latency.", report.Percent(bunched(&o)))
	}
	return best, nil
}

func bunched(o *gen.Outcome) float64 { return float64(o.Bunched) / float64(o.Packets) }

// waited returns how many microseconds longer the median frame took than the fastest.
func waited(o *gen.Outcome) float64 { return o.Latency.P50 - o.Latency.Min }

// queueStood reports whether there was a standing queue: the median frame waited for over
// three times the noise, and over 2% of the least latency.
func queueStood(o *gen.Outcome) bool {
	return o.Latency != nil && waited(o) > max(3e6*noise.Seconds(), 0.02*o.Latency.Min)
}
