package estimator

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// Features are free of scale: times are shares of the train's duration, and
// rates are multiples of its average rate. One model then serves every speed.
// Any change to them needs a new modelVersion.
const (
	blocks       = 8
	featureCount = 94
)

// point is an arrived probe. Sent and bytes run from 0 to 1 over the train,
// and delay is above the train's least.
type point struct{ sent, bytes, delay float64 }

// describer turns trains into rows of features.
type describer struct {
	points []point
	pins   []point
	row    []float32
	// lowest and highest are the send rates of the slowest and fastest block.
	lowest, highest float64
	traits          traits
}

// traits are the features that say most about the path, as against the moment.
type traits struct {
	// capacity is the highest arrival rate.
	capacity float64
	// growth is the rise in delay from the second quarter to the last.
	growth float64
	// stretch is the time that the train took to arrive.
	stretch float64
	// idle is the share of probes that met no queue, and noise the scatter of
	// delays about the best fluid fit.
	idle, noise float64
}

func (d *describer) add(values ...float64) {
	for _, value := range values {
		d.row = append(d.row, float32(value))
	}
}

// describe returns a train's features, valid until the next call, and its average rate.
func (d *describer) describe(whole []Probe) (row []float32, average units.Rate, ok bool) {
	if average = d.normalise(trimLost(whole)); !plausible(average) {
		return nil, 0, false
	}
	d.row = d.row[:0]
	d.add(float64(len(whole)), 1-float64(len(d.points))/float64(len(whole)))
	d.traits.stretch = 1 + d.points[len(d.points)-1].delay - d.points[0].delay
	d.addGaps()
	d.addGapModel()
	d.addBatches()
	d.addBlocks()
	d.addFluidFits()
	return d.row, average, true
}

func (d *describer) normalise(train []Probe) (average units.Rate) {
	if len(train) == 0 {
		return 0
	}
	first, duration := train[0], train[len(train)-1].Sent.Sub(train[0].Sent)
	perNano := 1 / float64(duration)
	var bytes units.Bytes
	var least float64
	d.points = d.points[:0]
	for i, p := range train {
		if i > 0 {
			bytes += train[i-1].Size
		}
		if p.Lost {
			continue
		}
		sent := p.Sent - first.Sent
		delay := float64(p.Arrived-first.Arrived-sent) * perNano
		d.points = append(d.points, point{float64(sent) * perNano, float64(bytes), delay})
		if delay < least {
			least = delay
		}
	}
	perByte := 1 / float64(bytes)
	for i := range d.points {
		d.points[i].bytes *= perByte
		d.points[i].delay -= least
	}
	return units.RateOf(bytes, duration)
}

// tiny keeps divisions finite when probes share a time.
const tiny = 1e-9

// addBlocks describes each eighth of the train by its send rate and its delays.
func (d *describer) addBlocks() {
	var low, mean, high [blocks]float64
	n := len(d.points)
	d.lowest, d.highest = math.Inf(1), 0
	for b := range blocks {
		from := b * n / blocks
		to := max((b+1)*n/blocks, from+1)
		low[b] = math.Inf(1)
		for _, p := range d.points[from:to] {
			low[b], high[b] = min(low[b], p.delay), max(high[b], p.delay)
			mean[b] += p.delay
		}
		mean[b] /= float64(to - from)
		begin, end := d.points[min(from, n-2)], d.points[min(to, n-1)]
		rate := (end.bytes - begin.bytes) / (end.sent - begin.sent + tiny)
		d.lowest, d.highest = min(d.lowest, rate), max(d.highest, rate)
		d.add(low[b], mean[b])
		if b%2 == 0 {
			d.add(rate)
		}
	}
	d.add(d.highest/(d.lowest+tiny), d.points[n-1].delay, d.points[n-1].delay-d.points[0].delay, mean[7]-mean[6], low[7]-low[6])
	var lows, means, highs [blocks / 2]float64
	for q := range lows {
		lows[q], means[q], highs[q] = min(low[2*q], low[2*q+1]), (mean[2*q]+mean[2*q+1])/2, max(high[2*q], high[2*q+1])
	}
	for _, q := range [...][blocks / 2]float64{lows, means, highs} {
		d.add(q[1]-q[0], q[2]-q[1], q[3]-q[2], q[2]-q[0], q[3]-q[1], q[3]-q[0])
	}
	d.traits.growth = means[3] - means[1]
}

// stretchEdges sort gaps by their receive time over their send time.
var stretchEdges = [...]float64{0.3, 0.8, 0.99, 1.01, 1.25, 2}

// addGaps describes single gaps. The shortest shows the capacity, at which
// probes leave when they queue with nothing between them.
func (d *describer) addGaps() {
	var shares [len(stretchEdges)]float64
	var unrest [blocks / 2]float64
	n := len(d.points) - 1
	shortest, longest, idle, tight := math.Inf(1), 0.0, 0.0, 0.0
	for i, p := range d.points[1:] {
		before := d.points[i]
		send, growth := p.sent-before.sent, p.delay-before.delay
		perByte := (send + growth) / (p.bytes - before.bytes + tiny)
		shortest, longest = min(shortest, perByte), max(longest, send+growth)
		for k, edge := range &stretchEdges {
			shares[k] += indicator(send+growth < edge*send)
		}
		unrest[i*len(unrest)/n] += math.Abs(growth)
		idle += indicator(p.delay*float64(n) < 0.01)
	}
	for i, p := range d.points[1:] {
		before := d.points[i]
		tight += indicator(p.sent+p.delay-before.sent-before.delay < 1.02*shortest*(p.bytes-before.bytes))
	}
	for _, share := range shares {
		d.add(share / float64(n))
	}
	d.add(unrest[:]...)
	d.traits.capacity, d.traits.idle = 1/max(shortest, 0.01), idle/float64(n)
	d.add(d.traits.capacity, longest, d.traits.idle, tight/float64(n))
}

func indicator(b bool) float64 {
	var n int
	if b {
		n = 1
	}
	return float64(n)
}

// addGapModel solves for the available bandwidth over stretches where the queue
// stays busy: there, delay grows by (rate - available) / capacity.
func (d *describer) addGapModel() {
	capacity := d.traits.capacity
	solve := func(span point) float64 { return (span.bytes - capacity*span.delay) / (span.sent + tiny) }
	between := func(a, b point) point { return point{b.sent - a.sent, b.bytes - a.bytes, b.delay - a.delay} }
	n := len(d.points)
	var busy, idle point
	for i, p := range d.points[1:] {
		before := d.points[i]
		gap := between(before, p)
		sum := &idle
		if before.delay+gap.bytes/capacity >= gap.sent {
			sum = &busy
		}
		*sum = point{sum.sent + gap.sent, sum.bytes + gap.bytes, sum.delay + gap.delay}
	}
	last := d.points[n-1]
	d.add(busy.sent, solve(busy), solve(idle), solve(between(d.points[0], last)), solve(between(d.points[n/2], last)))
	d.add(solve(between(d.points[n/4], last)), solve(between(d.points[(n-1)*3/4], last)))
}

// candidates are the available bandwidths that addFluidFits tries.
var candidates = [...]float64{0.4, 0.65, 0.8, 0.88, 0.95, 1.02, 1.09, 1.16}

// addFluidFits compares the delays with the backlog that the train would build
// against smooth cross traffic, for each candidate. The slope is 1/capacity.
func (d *describer) addFluidFits() {
	var backlog, sum, squares, products [len(candidates)]float64
	var delays, delaySquares float64
	before := d.points[0]
	for _, p := range d.points {
		bytes, time := p.bytes-before.bytes, p.sent-before.sent
		for k, available := range &candidates {
			q := backlog[k] + bytes - available*time
			q = (q + math.Abs(q)) / 2
			backlog[k], sum[k], squares[k], products[k] = q, sum[k]+q, squares[k]+q*q, products[k]+q*p.delay
		}
		before, delays, delaySquares = p, delays+p.delay, delaySquares+p.delay*p.delay
	}
	n := float64(len(d.points))
	variance := delaySquares - delays*delays/n + tiny*tiny
	var best, bestSlope, bestFit, firstFit float64
	for k, available := range &candidates {
		covariance, spread := products[k]-sum[k]*delays/n, squares[k]-sum[k]*sum[k]/n+tiny
		slope, fit := covariance/spread, covariance/math.Sqrt(math.Abs(spread*variance))
		if k == 0 {
			firstFit = fit
			d.add(slope, fit)
		} else {
			d.add(slope, fit-firstFit)
		}
		if k == 0 || fit > bestFit {
			best, bestSlope, bestFit = available, slope, fit
		}
	}
	d.traits.noise = math.Sqrt(math.Abs(variance * (1 - bestFit*bestFit) / n))
	d.add(best, bestSlope, bestFit, math.Sqrt(math.Abs(variance/n)), d.traits.noise, delays/n)
}
