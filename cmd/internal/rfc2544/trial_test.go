package rfc2544

import (
	"context"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/units"
)

// Frames of this size take 10,000 bits of the wire.
var tenThousandBits = size{mean: 1230, largest: 1230}

// flawless is one direction of a trial that lost nothing, at that share of its load.
func flawless(l load, share units.Rate) (o gen.Outcome) {
	o.Wire, o.ReceivedWire, o.Seconds = l.rate*share, l.rate*share, l.duration.Seconds()
	o.Packets, o.Latency = uint64(float64(o.Wire)/10_000*o.Seconds), &gen.Latency{Min: 10, P50: 10}
	return o
}

func oneWay(o gen.Outcome) gen.Outcome {
	o.Legs = []gen.Outcome{o}
	return o
}

func scripted(offer func(load) gen.Outcome) *suite {
	return &suite{
		settings: settings{link: link, resolution: 0.005, full: 10 * time.Second, brief: time.Second},
		offer:    func(_ context.Context, l load) (gen.Outcome, error) { return oneWay(offer(l)), nil },
		record:   func(load, trial) {},
	}
}

func TestEitherDirectionDecidesATrial(t *testing.T) {
	l := load{size: tenThousandBits, rate: link, duration: time.Second}
	for _, c := range []struct {
		lost, dropped uint64
		want          verdict
	}{{0, 0, passed}, {5, 0, failed}, {5, 5, void}, {5, 4, failed}} {
		there, back := flawless(l, 1), flawless(l, 1)
		back.Lost, back.Dropped = c.lost, c.dropped
		if got := scripted(nil).judge(l, gen.Outcome{Legs: []gen.Outcome{there, back}}); got.Verdict != c.want {
			t.Errorf("%+v: %s, as %s", c, got.Verdict, got.Reason)
		}
	}
}

func TestThroughputIsWhatAFullTrialReallyOffered(t *testing.T) {
	// Like a policer with a deep bucket, it takes more in a short trial.
	s := scripted(func(l load) gen.Outcome {
		o := flawless(l, 0.998)
		if limit := map[time.Duration]units.Rate{time.Second: link, 10 * time.Second: 60e6}[l.duration]; o.Wire > limit {
			o.Lost, o.ReceivedWire = o.Packets/10, limit
		}
		return o
	})
	var offered units.Rate
	s.record = func(_ load, each trial) {
		if each.Verdict == passed && each.Test == confirming {
			offered = each.Asked * 0.998
		}
	}
	r := newSizeResult(tenThousandBits, link)
	if err := s.measure(t.Context(), &r); err != nil || !near(r.Throughput, 60e6, 0.006) || !near(r.Throughput, offered, 1e-6) {
		t.Errorf("%v, where %v was offered: %v", r.Throughput, offered, err)
	}
}

func TestALoadThatTheTesterCannotJudgeIsItsOwnLimit(t *testing.T) {
	s := scripted(func(l load) gen.Outcome {
		o := flawless(l, 1)
		if l.rate > 60e6 {
			o.Lost, o.Overflows, o.ReceivedWire = 10, 10, 60e6
		}
		return o
	})
	r := newSizeResult(tenThousandBits, link)
	if err := s.measure(t.Context(), &r); err != nil || !near(r.Throughput, 60e6, 0.006) || r.Limit != byTester {
		t.Errorf("%v, limited by the %s: %v", r.Throughput, r.Limit, err)
	}
}

func TestTheTestersBurstCostsNeitherLatencyNorThroughput(t *testing.T) {
	fullTrials := 0
	s := scripted(func(l load) gen.Outcome {
		o := flawless(l, 1)
		if l.duration == 10*time.Second {
			if fullTrials++; fullTrials == 1 {
				o.Bunched, o.Latency.P50 = 3, 400
			}
		}
		return o
	})
	r := newSizeResult(tenThousandBits, link)
	if err := s.measure(t.Context(), &r); err != nil || r.Throughput != link || r.Limit != byLink || r.Latency.P50 != 10 {
		t.Errorf("%v, limited by the %s, latency %+v: %v", r.Throughput, r.Limit, r.Latency, err)
	}
}
