package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// overTransport is a probe.Path on the real transport in virtual time.
type overTransport struct{ *sim.Pair }

func (p overTransport) Probe(_ context.Context, probes []transport.Probe) error {
	if err := p.Client.SendProbes(probes); err != nil {
		return err
	}
	if !p.Run(time.Minute, func() bool { return !p.Client.Probing() }) {
		return errors.New("the probes were never settled")
	}
	return nil
}

func (p overTransport) Sleep(_ context.Context, d time.Duration) error {
	p.Run(max(d, 0), nil)
	return nil
}

func (p overTransport) MTU() int { return p.Client.Stats().Local.MTU }

type scenario struct {
	name     string
	mtu      int
	receiver link.Receiver
	hops     []link.Hop
}

func pathsTable() error {
	const runs, oneWay, metro = 20, 15 * time.Millisecond, time.Millisecond
	gigabit := hop(units.Gbps, 0.3, link.Smooth, metro)
	lossy, shallow, shaped := gigabit, gigabit, hop(100*units.Mbps, 0.3, link.CBR, metro)
	lossy.Loss, shallow.Buffer, shaped.Burst = 0.01, 20*units.KB, 128*units.KB
	policed := link.Hop{Rate: units.Gbps, Delay: metro, Policer: link.Policer{Rate: 50 * units.Mbps, Burst: 20 * units.KB}}
	header("The auto method on simulated paths", fmt.Sprintf(`The real transport in virtual time, %d seeds for each path, with no hint of its speed. The truth is the mean over the measurement.
Target for the first two: within 5%% in 0.5 s.`, runs),
		"Path", "Within 5%", "Median error, %", "Truth inside the interval", "Median half-width, %", "Longest, s", "Median MB sent")
	for _, s := range []scenario{
		{"10G, 25% bursty, RTT 30 ms", 9000, link.Receiver{}, []link.Hop{hop(10*units.Gbps, 0.25, link.Bursty, oneWay)}},
		{"40G, 25% bursty, RTT 30 ms", 9000, link.Receiver{}, []link.Hop{hop(40*units.Gbps, 0.25, link.Bursty, oneWay)}},
		{"10G, 25% bursty, RTT 30 ms, 120 µs batches", 9000, coalescing(120 * time.Microsecond), []link.Hop{hop(10*units.Gbps, 0.25, link.Bursty, oneWay)}},
		{"10G, 60% bursty, RTT 30 ms", 9000, link.Receiver{}, []link.Hop{hop(10*units.Gbps, 0.6, link.Bursty, oneWay)}},
		{"100G, 10% smooth", 9000, link.Receiver{}, []link.Hop{hop(100*units.Gbps, 0.1, link.Smooth, metro)}},
		{"1 Mb/s, 30% random arrivals", 1500, link.Receiver{}, []link.Hop{hop(units.Mbps, 0.3, link.CBR, oneWay)}},
		{"1G, 30% smooth, 1% loss", 1500, link.Receiver{}, []link.Hop{lossy}},
		{"1G, 30% smooth, 20 kB buffer", 1500, link.Receiver{}, []link.Hop{shallow}},
		{"100M shaper with a 128 kB bucket, 30% random arrivals", 1500, link.Receiver{}, []link.Hop{shaped}},
		{"50M policer", 1500, link.Receiver{}, []link.Hop{policed}},
		{"Three 1G links, 30–50% smooth", 1500, link.Receiver{}, []link.Hop{gigabit, hop(units.Gbps, 0.5, link.Smooth, metro), hop(units.Gbps, 0.4, link.Smooth, metro)}},
		{"1G at 10%, then 2.5G at 75% smooth", 1500, link.Receiver{}, []link.Hop{hop(units.Gbps, 0.1, link.Smooth, metro), hop(2.5*units.Gbps, 0.75, link.Smooth, metro)}},
	} {
		if err := s.printBandwidth(runs); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

func (s scenario) printBandwidth(runs int) error {
	var misses, widths, seconds, megabytes []float64
	var near, covered int
	back := link.Hop{Rate: 100 * units.Gbps}
	for _, h := range s.hops {
		back.Delay += h.Delay
	}
	for seed := range runs {
		forward := link.Config{Hops: s.hops, Receiver: s.receiver, Seed: uint64(seed)}
		pair, err := sim.Connect(forward, link.Config{Hops: []link.Hop{back}}, transport.Config{MTU: s.mtu})
		if err != nil {
			return err
		}
		start := pair.Now()
		r, err := probe.Measure(context.Background(), overTransport{pair}, probe.Options{})
		if err != nil {
			return err
		}
		truth := pair.Forward.Available(start, pair.Now())
		miss := 100 * float64(r.Available/truth-1)
		near += count(math.Abs(miss) <= 5)
		covered += count(r.Low <= truth && (r.AtLeast || truth <= r.High))
		misses, widths = append(misses, miss), append(widths, 50*float64((r.High-r.Low)/truth))
		seconds, megabytes = append(seconds, r.Elapsed.Seconds()), append(megabytes, float64(r.Bytes)/1e6)
	}
	row(s.name, share(near, runs), fmt.Sprintf("%+.1f", stats.Median(misses)), share(covered, runs),
		fmt.Sprintf("%.1f", stats.Median(widths)), fmt.Sprintf("%.2f", slices.Max(seconds)), fmt.Sprintf("%.1f", stats.Median(megabytes)))
	return nil
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

func share(part, whole int) string { return fmt.Sprintf("%d of %d", part, whole) }
