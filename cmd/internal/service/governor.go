package service

// A governor divides rate caps among connections, so that each is paced at its part.
//
// What a server sends is also limited by a quota in the transport, so each connection can be
// given a cap above its even share. What it receives has no such backstop: clients only obey
// their caps, so those must never add up to more than the limit, even though an idle client's
// share then goes unused.

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	// A flow that uses this much of its cap would take more. Any other is left headroom above its rate.
	usesItsCap, headroom = 0.85, 1.25
	// idleShare of a limit is spread over all flows, so that an idle one can start.
	idleShare = 0.1
	// leastLeft is the share of a limit that stays usable when probes have used up the last
	// second.
	leastLeft = 0.05
	// A new cap for a peer costs a packet and its ACK. So small changes wait, and
	// a cap that falls for a newcomer falls far enough for several more.
	worthTelling, stepDown = 0.02, 0.85
	unlimited              = units.Rate(math.MaxFloat64)
)

// Directions, as the governor's end sees them.
const (
	sending = iota
	receiving
)

// flow is one connection under a governor.
type flow struct {
	conn interface {
		SetMaxRate(send, receive units.Rate)
	}
	key [32]byte
	// probes marks the direction in which it sends probes, which come in bursts.
	probes [2]bool

	// cap is in force, or zero before the first. Demand is what it seems to want.
	cap, demand [2]units.Rate
	// judged is the time and the count of wire bytes at which demand was last set.
	judged [2]struct {
		at    time.Time
		bytes units.Bytes
	}
	received units.Bytes
}

// receipt is what one flow was seen to have received at one time.
type receipt struct {
	flow  *flow
	at    time.Time
	bytes units.Bytes
}

type governor struct {
	// backstop says that a quota holds what is sent.
	backstop bool
	flows    []*flow
	// receipts cover the last second, and flows that have ended too.
	receipts []receipt
}

func (g *governor) add(f *flow, now time.Time) {
	f.demand = [2]units.Rate{unlimited, unlimited}
	f.judged[sending].at, f.judged[receiving].at = now, now
	g.flows = append(g.flows, f)
}

func (g *governor) remove(f *flow) {
	g.flows = slices.DeleteFunc(g.flows, func(other *flow) bool { return other == f })
}

// observe updates a flow's demands from its counters.
func (g *governor) observe(f *flow, stats transport.Stats, now time.Time) {
	if bytes := stats.WireReceived - f.received; bytes > 0 && f.cap[receiving] < unlimited {
		g.receipts = append(g.receipts, receipt{f, now, bytes})
	}
	f.received = stats.WireReceived
	for direction, total := range [2]units.Bytes{stats.WireSent, stats.WireReceived} {
		judged, limit := &f.judged[direction], f.cap[direction]
		elapsed := now.Sub(judged.at)
		switch rate := units.RateOf(total-judged.bytes, elapsed); {
		case limit == unlimited || f.probes[direction] || rate >= limit*usesItsCap:
			f.demand[direction] = unlimited
		case limit.BytesIn(elapsed) >= 10*packetUnder(limit):
			f.demand[direction] = rate * headroom
		default:
			continue // one packet more or less would decide it
		}
		judged.at, judged.bytes = now, total
	}
}

// packetUnder is about the size of the transport's packets under a cap.
func packetUnder(limit units.Rate) units.Bytes {
	return min(max(limit.BytesIn(50*time.Millisecond), 600), 9000)
}

// assign gives each flow a max-min fair part of its key's limit and of the
// total. Zero is no limit. Between reviews, peers' caps only fall.
func (g *governor) assign(total units.Rate, ofKey func(key [32]byte) units.Rate, now time.Time, review bool) {
	g.receipts = slices.DeleteFunc(g.receipts, func(r receipt) bool { return now.Sub(r.at) > time.Second })
	byKey := map[[32]byte][]*flow{}
	for _, f := range g.flows {
		byKey[f.key] = append(byKey[f.key], f)
	}
	var caps [2]map[*flow]units.Rate
	for direction := range caps {
		caps[direction] = make(map[*flow]units.Rate, len(g.flows))
		for _, f := range g.flows {
			caps[direction][f] = unlimited
		}
		for key, flows := range byKey {
			g.divide(direction, ofKey(key), flows, caps[direction], func(f *flow) bool { return f.key == key })
		}
		g.divide(direction, total, g.flows, caps[direction], func(*flow) bool { return true })
	}
	for _, f := range g.flows {
		next := [2]units.Rate{caps[sending][f], settle(f.cap[receiving], caps[receiving][f], review)}
		if next != f.cap {
			f.cap = next
			f.conn.SetMaxRate(orNone(next[sending]), orNone(next[receiving]))
		}
	}
}

// settle returns the cap to give a peer that has old, and is due next.
func settle(old, next units.Rate, review bool) units.Rate {
	switch {
	case old == 0:
		return next
	case next > old*(1-worthTelling) && (!review || next/(1+worthTelling) < old):
		return old
	case review:
		return next
	}
	return next * stepDown
}

// divide lowers the caps of flows to their parts of one limit, which covers the flows that within accepts.
func (g *governor) divide(direction int, limit units.Rate, flows []*flow, caps map[*flow]units.Rate, within func(*flow) bool) {
	if limit <= 0 || len(flows) == 0 {
		return
	}
	count := units.Rate(len(flows))
	demands := make([]units.Rate, len(flows))
	for i, f := range flows {
		demands[i] = min(max(f.demand[direction], limit*idleShare/count), caps[f])
	}
	level := fairLevel(limit, demands)
	if direction == sending && g.backstop {
		for _, f := range flows {
			caps[f] = min(caps[f], level)
		}
		return
	}

	// A probe's cap is what it may send in one burst. So it gets only what is left of the last
	// second's allowance, and what it sends is taken from the next.
	var all, probed units.Rate
	own := map[*flow]units.Rate{}
	for _, r := range g.receipts {
		if rate := units.RateOf(r.bytes, time.Second); direction == receiving && within(r.flow) {
			if all += rate; r.flow.probes[receiving] {
				probed, own[r.flow] = probed+rate, own[r.flow]+rate
			}
		}
	}
	for i, f := range flows {
		if f.probes[direction] {
			demands[i] = min(demands[i], max(limit-all, limit*leastLeft))
		}
	}
	spare := max(limit-probed, limit*leastLeft)
	partLevel := fairLevel(spare, demands)
	for i := range demands {
		demands[i] = min(demands[i], partLevel)
		spare -= demands[i]
	}
	for i, f := range flows {
		part := demands[i] + max(spare, 0)/count
		if f.probes[direction] {
			part = min(own[f]+demands[i], level)
		}
		caps[f] = min(caps[f], part)
	}
}

func orNone(rate units.Rate) units.Rate {
	if rate == unlimited {
		return 0
	}
	return rate
}

// fairLevel returns the max-min fair cap: the level at which the demands, each cut off there,
// add up to the limit.
func fairLevel(limit units.Rate, demands []units.Rate) units.Rate {
	for i, demand := range slices.Sorted(slices.Values(demands)) {
		if left := len(demands) - i; left == 1 || demand >= limit/units.Rate(left) {
			return limit / units.Rate(left)
		}
		limit -= demand
	}
	return limit
}
