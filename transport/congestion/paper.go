// RAPID as published in Yin's dissertation (2017): every packet belongs to a
// multi-rate train, and the mean estimate of each few trains moves the rate
// through a filter that rises slowly and falls quickly.
//
// Only the start differs. From the published 100 kb/s, one train of jumbo
// frames would last 46 s, so this one up to doubles its rate each round trip
// until trains meet a queue.

package congestion

import (
	"cmp"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// The adapter's recommended constants.
const (
	tau   = 50 * time.Millisecond
	eta   = 0.25
	gamma = 3
)

const (
	paperLeastRate  = 100 * units.Kbps
	paperStartReach = 1.6
	paperLossKeep   = 0.75
)

// adapt is the rate adapter: it moves rate towards the mean estimate of trains
// that lasted span.
func adapt(rate, estimate units.Rate, span, tau time.Duration, eta float64) units.Rate {
	if estimate >= rate {
		return rate + units.Rate(min(1, float64(span)/float64(tau)))*(estimate-rate)
	}
	return rate - units.Rate(eta)*(rate-estimate)
}

type paper struct {
	Paper
	shape     pacer.Train
	estimator estimator.Estimator
	rate      units.Rate
	// The start is over when gamma trains in a row have been stretched.
	settled   bool
	stretched int

	rates                     []units.Rate // of the train being sent
	sent, resolved, recovered int

	train  []estimator.Probe
	broken bool // the train has a loss or a pause

	sum    units.Rate // of the estimates since the last update
	span   time.Duration
	trains int
}

func newPaper(p Paper) *paper {
	p.Tau, p.Eta, p.Gamma = cmp.Or(p.Tau, tau), cmp.Or(p.Eta, eta), cmp.Or(p.Gamma, gamma)
	shape := pacer.DefaultTrain()
	shape.PerStep = cmp.Or(p.Train/shape.Steps, shape.PerStep)
	c := &paper{Paper: p, shape: shape, estimator: new(estimator.BASS), train: make([]estimator.Probe, 0, shape.Len())}
	if p.NoBASS {
		c.estimator = &averaging{window: shape.PerStep}
	}
	return c
}

func (c *paper) Window(path *Path) units.Bytes {
	// Twice the BDP, but a train must fit or its gaps would be set by ACKs.
	return max(2*c.rate.BytesIn(path.MinRTT), units.Bytes(c.shape.Len())*path.PacketSize)
}

func (c *paper) Sent(p *Packet, path *Path) units.Rate {
	p.Apart = true
	place := c.sent % c.shape.Len()
	c.sent++
	if place == 0 {
		if c.rate == 0 {
			c.rate = units.RateOf(units.Bytes(c.shape.Len()/2)*path.PacketSize, max(path.MinRTT, time.Millisecond))
		}
		c.rate = max(min(c.rate, lineRate(path)), paperLeastRate)
		c.rates = c.shape.Rates(c.rates[:0], c.rate)
	}
	return c.rates[place/c.shape.PerStep]
}

func (c *paper) Resolved(_ units.Time, packets []Packet, _ *Path) {
	for i := range packets {
		p := &packets[i]
		c.resolved++
		if p.Lost && c.resolved > c.recovered {
			c.rate, c.recovered, c.settled = c.rate*paperLossKeep, c.sent, true
		}
		c.broken = c.broken || p.Lost || p.Held == LimitApp && len(c.train) > 0
		if c.train = append(c.train, p.probe()); len(c.train) == c.shape.Len() {
			// Trains sent before a reduction would undo it.
			if !c.broken && c.resolved > c.recovered {
				c.estimate()
			}
			c.train, c.broken = c.train[:0], false
		}
	}
}

func (c *paper) estimate() {
	estimate, ok := c.estimator.Estimate(c.train)
	if !ok {
		return
	}
	if !c.settled {
		// One stretched train may be noise.
		if span := spanOf(c.train); estimate.Bound == estimator.AtLeast || span.arrivalRate() > 0.97*span.sendRate() {
			c.rate, c.stretched = max(c.rate, min(2*span.sendRate(), paperStartReach*estimate.Rate)), 0
			return
		}
		c.stretched++
		c.settled = c.stretched >= gamma
	}
	c.sum += estimate.Rate
	c.span += c.train[len(c.train)-1].Sent.Sub(c.train[0].Sent)
	if c.trains++; c.trains == c.Gamma {
		c.rate = adapt(c.rate, c.sum/units.Rate(c.trains), c.span, c.Tau, c.Eta)
		c.sum, c.span, c.trains = 0, 0, 0
	}
}

// Available returns the filtered estimate, which is also the rate.
func (c *paper) Available() units.Rate { return c.rate }

func (c *paper) Stalled(units.Time, *Path) { c.rate, c.settled, c.recovered = 0, false, c.sent }

// averaging is the multi-rate rule on a moving average, without BASS.
type averaging struct {
	window int
	gaps   []estimator.Gap
}

func (a *averaging) Estimate(train []estimator.Probe) (estimator.Estimate, bool) {
	const margin = 1.01
	a.gaps = estimator.AppendGaps(a.gaps[:0], train)
	estimate := estimator.Estimate{Bound: estimator.AtLeast}
	for end := len(a.gaps); end >= a.window; end-- {
		var send, receive, bytes float64
		for _, gap := range a.gaps[end-a.window : end] {
			send, receive, bytes = send+gap.Send, receive+gap.Receive, bytes+gap.Bytes
		}
		estimate.Rate = units.RateOf(units.Bytes(bytes), time.Duration(send))
		if receive <= send*margin {
			break
		}
		estimate.Bound = estimator.Within
	}
	return estimate, estimate.Rate > 0
}
