package sim

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

const (
	// warmUpRounds covers the handshake, the MTU search and the first window update.
	warmUpRounds = 8
	// eventsPerCheck is how often a run looks whether it was cancelled.
	eventsPerCheck = 1 << 14
)

type run struct {
	scenario Scenario
	network  network
	// zero is when the scenario's own clock starts.
	zero             units.Time
	forward, reverse []*stage
	flows            []*flow
	groups           map[string]*congestion.Group
	webs             []*web // by hop; nil where there is none

	queued, everQueued, webTimes histogram
	// spare holds, for each hop, the available bandwidth times the seconds so far.
	spare []float64
}

// Run runs a scenario. If each is not nil, it is given every interval as it ends.
func Run(ctx context.Context, scenario Scenario, each func(Period)) (Result, error) {
	scenario, err := scenario.complete()
	if err != nil {
		return Result{}, err
	}
	r := &run{scenario: scenario, groups: map[string]*congestion.Group{}}
	if err := r.build(); err != nil {
		return Result{}, err
	}
	if err := r.connect(ctx); err != nil {
		return Result{}, err
	}
	result := Result{Scenario: r.scenario}
	for from := time.Duration(0); from < r.scenario.Time; from += r.scenario.Interval {
		to := min(from+r.scenario.Interval, r.scenario.Time)
		if err := r.advance(ctx, r.zero.Add(to)); err != nil {
			return Result{}, err
		}
		interval := r.endInterval(from, to)
		if result.Intervals = append(result.Intervals, interval); each != nil {
			each(interval)
		}
	}
	result.Period = r.whole()
	result.QueueDrops = r.queueDrops()
	result.WebTransfers, result.WebMedian = int(r.webTimes.total), r.webTimes.quantile(0.5)
	return result, nil
}

func (r *run) build() error {
	s := &r.scenario
	for _, f := range s.Flows {
		r.zero = max(r.zero, units.Time(warmUpRounds*(f.RTT+2*(s.Coalesce+s.ReorderBy)+10*(s.SendJitter+s.StampJitter)+2*time.Millisecond)))
	}
	// Each part has its own stream, so that adding a flow leaves the cross traffic as it was.
	seed := func(kind, index int) uint64 { return s.Seed<<16 ^ s.Seed>>48 ^ uint64(kind<<12+index) }
	r.webs, r.spare = make([]*web, len(s.Hops)), make([]float64, len(s.Hops))
	for i, hop := range s.Hops {
		there, back := hop.links()
		forward, err := r.network.newStage(link.Config{Hops: []link.Hop{there}, Start: r.zero, Seed: seed(0, i)})
		if err != nil {
			return err
		}
		reverse, err := r.network.newStage(link.Config{Hops: []link.Hop{back}, Start: r.zero, Seed: seed(1, i)})
		if err != nil {
			return err
		}
		r.forward, r.reverse = append(r.forward, forward), append(r.reverse, reverse)
		if hop.Cross == webPattern {
			if r.webs[i], err = r.newWeb(forward.Path, hop, seed(2, i)); err != nil {
				return err
			}
		}
	}
	for i, config := range s.Flows {
		f, err := r.newFlow(config, seed(3, i))
		if err != nil {
			return err
		}
		r.flows = append(r.flows, f)
	}
	return nil
}

func (r *run) connect(ctx context.Context) error {
	// Once connected, the receivers lift their windows, as bench's do.
	if err := r.advance(ctx, r.zero*5/warmUpRounds); err != nil {
		return err
	}
	for i, f := range r.flows {
		if err := f.accept(); err != nil {
			return fmt.Errorf("flow %d: %w", i+1, err)
		}
	}
	if err := r.advance(ctx, r.zero-1); err != nil {
		return err
	}
	for _, f := range r.flows {
		f.join()
	}
	return nil
}

func (r *run) advance(ctx context.Context, until units.Time) error {
	for events := 0; r.network.step(until); events++ {
		if events%eventsPerCheck == 0 && ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

func (r *run) endInterval(from, to time.Duration) Period {
	p := Period{From: from, To: to, Available: units.Rate(math.Inf(1)), QueueDelayP95: r.queued.quantile(0.95)}
	r.everQueued.merge(&r.queued)
	r.queued = histogram{}
	first := r.flows[0]
	for i := first.FirstHop - 1; i < first.LastHop; i++ {
		spare := r.available(i, first.Reverse, from, to)
		r.spare[i] += float64(spare) * (to - from).Seconds()
		p.Available = min(p.Available, max(spare, 0))
	}
	for _, f := range r.flows {
		now := f.counts()
		p.Flows, f.reported = append(p.Flows, now.since(f.reported, to-from)), now
	}
	return p
}

func (r *run) available(hop int, reverse bool, from, to time.Duration) units.Rate {
	if config := &r.scenario.Hops[hop]; reverse && config.ReverseTrace == nil {
		return config.ReverseRate
	} else if reverse {
		return r.reverse[hop].Available(r.zero.Add(from), r.zero.Add(to))
	}
	spare := r.forward[hop].Available(r.zero.Add(from), r.zero.Add(to))
	if w := r.webs[hop]; w != nil {
		spare, w.carried = spare-units.RateOf(w.carried, to-from), 0
	}
	return spare
}

func (r *run) queueDrops() (worst float64) {
	for _, hop := range r.forward {
		dropped := hop.Count(link.Overflowed) + hop.Count(link.Policed) + hop.Count(link.Shed)
		offered := dropped + hop.Count(link.Delivered) + hop.Count(link.Lost)
		worst = max(worst, float64(dropped)/float64(max(offered, 1)))
	}
	return worst
}

func (r *run) whole() Period {
	p := Period{To: r.scenario.Time, Available: units.Rate(math.Inf(1)), QueueDelayP95: r.everQueued.quantile(0.95)}
	for _, spare := range r.spare[r.flows[0].FirstHop-1 : r.flows[0].LastHop] {
		p.Available = min(p.Available, units.Rate(max(spare, 0)/p.To.Seconds()))
	}
	for _, f := range r.flows {
		p.Flows = append(p.Flows, f.final.since(counts{}, f.Stop-f.Start))
	}
	return p
}
