package main

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

type scenario struct {
	name     string
	mtu      int
	receiver link.Receiver
	hops     []link.Hop
}

func pathsTable() error {
	runs := 60 * *scale
	const oneWay, metro = 15 * time.Millisecond, time.Millisecond
	gigabit := hop(units.Gbps, 0.3, link.Smooth, metro)
	lossy, shallow, shaped := gigabit, gigabit, hop(100*units.Mbps, 0.3, link.CBR, metro)
	lossy.Loss, shallow.Buffer, shaped.Burst = 0.01, 20*units.KB, 128*units.KB
	policed := link.Hop{Rate: units.Gbps, Delay: metro, Policer: link.Policer{Rate: 50 * units.Mbps, Burst: 20 * units.KB}}
	header("The auto method on simulated paths", fmt.Sprintf(`The real transport in virtual time, %d seeds for each path, with no hint of its speed. The truth is the mean over the measurement.`, runs),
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
		if !wanted(s.name) {
			continue
		}
		if err := s.printBandwidth(runs); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

func (s scenario) printBandwidth(runs int) error {
	back := link.Hop{Rate: 100 * units.Gbps}
	for _, h := range s.hops {
		back.Delay += h.Delay
	}
	var t tally
	for seed := range runs {
		if err := t.measure(trial{mtu: s.mtu, hops: s.hops, receiver: s.receiver, back: back}, *firstSeed+uint64(seed)); err != nil {
			return err
		}
	}
	row(s.name, t.within(5), t.medianError(), share(t.covered, runs), t.medianWidth(), t.longest(), t.medianMegabytes())
	return nil
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

func share(part, whole int) string { return fmt.Sprintf("%d of %d", part, whole) }
