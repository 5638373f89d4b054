package main

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/transport"
)

// trial is a path and its hosts.
type trial struct {
	mtu            int
	hops           []link.Hop
	back           link.Hop
	receiver       link.Receiver
	reorder        link.Config // only its reordering and duplication
	client, server sim.Host
}

// tally sums up measurements. Errors and widths are in percent of the truth.
type tally struct {
	errors, widths, seconds, megabytes []float64
	// misleading counts the results that were called reliable, were more than
	// 10% off, and left the truth outside their interval.
	covered, reliable, misleading int
}

// measure runs the auto method once, over the real transport in virtual time.
func (t *tally) measure(path trial, seed uint64) error {
	forward := path.reorder
	forward.Hops, forward.Receiver, forward.Seed = path.hops, path.receiver, seed
	pair, err := sim.Connect(forward, link.Config{Hops: []link.Hop{path.back}, Seed: ^seed}, transport.Config{MTU: path.mtu})
	if err != nil {
		return err
	}
	if err := pair.Impair(path.client, path.server, seed); err != nil {
		return err
	}
	start := pair.Now()
	r, err := probe.Measure(context.Background(), probe.Simulated{Pair: pair}, probe.Options{})
	if err != nil {
		return err
	}
	truth := pair.Forward.Available(start, pair.Now())
	miss, covered := 100*float64(r.Available/truth-1), r.Low <= truth && (r.AtLeast || truth <= r.High)
	t.covered += count(covered)
	t.reliable += count(r.Reliable)
	t.misleading += count(r.Reliable && !covered && math.Abs(miss) > 10)
	t.errors, t.widths = append(t.errors, miss), append(t.widths, 50*float64((r.High-r.Low)/truth))
	t.seconds, t.megabytes = append(t.seconds, r.Elapsed.Seconds()), append(t.megabytes, float64(r.Bytes)/1e6)
	return nil
}

func (t *tally) within(percent float64) string {
	near := 0
	for _, miss := range t.errors {
		near += count(math.Abs(miss) <= percent)
	}
	return share(near, len(t.errors))
}

func (t *tally) medianError() string     { return fmt.Sprintf("%+.1f", stats.Median(t.errors)) }
func (t *tally) medianWidth() string     { return fmt.Sprintf("%.1f", stats.Median(t.widths)) }
func (t *tally) longest() string         { return fmt.Sprintf("%.2f", slices.Max(t.seconds)) }
func (t *tally) medianMegabytes() string { return fmt.Sprintf("%.1f", stats.Median(t.megabytes)) }
