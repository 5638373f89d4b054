package sim

import (
	"cmp"
	"fmt"
	"reflect"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// These catch a wrong unit before it eats the memory.
const (
	longestRun    = 24 * time.Hour
	longestRTT    = 10 * time.Second
	mostIntervals = 100_000
	mostFlows     = 1024
	mostHops      = 64
	mostInFlight  = 20e6 // packets
	leastMTU      = 576
)

// rule is a condition on one key, and what to say if it does not hold.
type rule struct {
	key       string
	holds     bool
	complaint string
}

func firstBroken(prefix string, rules []rule) error {
	for _, r := range rules {
		if !r.holds {
			return tomlfile.Invalid(prefix+r.key, "%s", r.complaint)
		}
	}
	return nil
}

func within[T ~int | ~int64 | ~float64](key string, value, least, most T) rule {
	return rule{key, value >= least && value <= most, fmt.Sprintf("%v is not between %v and %v", value, least, most)}
}

// rateRule allows zero, which stands for no such rate.
func rateRule(key string, rate units.Rate) rule {
	r := within(key, rate, 10*units.Kbps, 1000*units.Gbps)
	r.holds = r.holds || rate == 0
	return r
}

// Validate names the first key whose value makes no sense.
func (s *Scenario) Validate() error {
	_, err := s.complete()
	return err
}

// hopPrefix is how the keys of a hop begin.
func (s *Scenario) hopPrefix(i int) string {
	if len(s.Hops) == 0 {
		return ""
	}
	return fmt.Sprintf("hop[%d].", i)
}

// complete returns the scenario as it will run, having checked it.
func (s *Scenario) complete() (Scenario, error) {
	full, err := s.withDefaults()
	if err != nil {
		return full, err
	}
	err = firstBroken("", []rule{
		{"hop", len(s.Hops) == 0 || reflect.DeepEqual(s.Hop, Hop{}), "with [[hop]] tables, keys such as rate and buffer belong in those tables"},
		{"hop", len(s.Hops) <= mostHops, fmt.Sprintf("a path has at most %d hops", mostHops)},
		{"flow", len(s.Flows) <= mostFlows, fmt.Sprintf("a scenario has at most %d flows", mostFlows)},
		within("time", full.Time, time.Millisecond, longestRun),
		within("interval", full.Interval, max(full.Time/mostIntervals, 1), longestRun),
		within("mtu", full.MTU, leastMTU, packet.MaxMTU),
		within("rtt", s.RTT, 0, longestRTT),
		within("batch", s.Batch, 0, 10*time.Millisecond),
		within("coalesce", s.Coalesce, 0, time.Second),
		within("stamp_jitter", s.StampJitter, 0, time.Second),
		within("send_jitter", s.SendJitter, 0, time.Second),
		within("reorder", s.Reorder, 0, 1), within("reverse_reorder", s.ReverseReorder, 0, 1),
		within("duplicate", s.Duplicate, 0, 1), within("reverse_duplicate", s.ReverseDuplicate, 0, 1),
		within("reorder_by", s.ReorderBy, 0, time.Second),
	})
	err = cmp.Or(err, firstBroken("sender.", s.Sender.rules()), firstBroken("receiver.", s.Receiver.rules()))
	for i := 0; i < len(full.Hops) && err == nil; i++ {
		err = firstBroken(s.hopPrefix(i), full.Hops[i].rules())
	}
	for i := 0; i < len(full.Flows) && err == nil; i++ {
		prefix := ""
		if len(s.Flows) > 0 {
			prefix = fmt.Sprintf("flow[%d].", i)
		}
		err = firstBroken(prefix, full.flowRules(&full.Flows[i]))
	}
	return full, err
}

// lossRunRule allows zero, which stands for losses that are independent.
func lossRunRule(key string, run, loss float64) rule {
	switch {
	case run == 0 || run == 1:
		return rule{holds: true}
	case run > 1 && loss == 0:
		return rule{key, false, "it needs a share of packets to lose"}
	case run > 1 && loss > run/(run+1):
		return rule{key, false, fmt.Sprintf("runs of %v cannot add up to a loss of %v", run, loss)}
	}
	return within(key, run, 1, 1e6)
}

func (h *Hop) rules() []rule {
	unknown := suggest.OneOf(h.Cross, string(link.None), string(link.CBR), string(link.Smooth), string(link.Bursty), webPattern)
	rules := []rule{
		rateRule("rate", h.Rate), rateRule("reverse_rate", h.ReverseRate),
		rateRule("policer_rate", h.PolicerRate), rateRule("cross_rate", h.CrossRate),
		within("delay", h.Delay, 0, longestRTT/2),
		within("buffer", h.Buffer, packet.MinWire, 100*units.GB),
		within("shaper_burst", h.ShaperBurst, 0, 100*units.GB),
		within("policer_burst", h.PolicerBurst, 0, 100*units.GB),
		within("loss", h.Loss, 0, 1), within("reverse_loss", h.ReverseLoss, 0, 1),
		{"policer_burst", h.PolicerRate > 0 || h.PolicerBurst == 0, "it needs a policer_rate"},
		{"cross", unknown == nil, fmt.Sprint(unknown)},
		{"cross_rate", h.Cross != string(link.None) || h.CrossRate == 0, "it needs a pattern: set cross to cbr, smooth, bursty or web"},
		{"cross_rate", h.CrossRate <= 2*h.Rate, fmt.Sprintf("%v is more than twice the hop's %v", h.CrossRate, h.Rate)},
		lossRunRule("loss_run", h.LossRun, h.Loss), lossRunRule("reverse_loss_run", h.ReverseLossRun, h.ReverseLoss),
		within("codel", h.CoDel, 0, time.Second), within("jitter_hold", h.JitterHold, 0, longestRun),
		within("jitter", h.Jitter, 0, time.Second), within("reverse_jitter", h.ReverseJitter, 0, time.Second),
		within("slot", h.Slot, 0, time.Second), within("reverse_slot", h.ReverseSlot, 0, time.Second),
		{"trace", h.Trace == nil || len(h.Steps) == 0, "a hop follows a trace or rate steps, not both"},
	}
	var last time.Duration
	for i, step := range h.Steps {
		key := fmt.Sprintf("step[%d].", i)
		rules = append(rules, rule{key + "at", step.At >= last, "steps must be in order of time"},
			within(key+"rate", step.Rate, 10*units.Kbps, 1000*units.Gbps))
		last = step.At
	}
	last = 0
	for i, reroute := range h.Reroutes {
		key := fmt.Sprintf("reroute[%d].", i)
		rules = append(rules, rule{key + "at", reroute.At >= last, "route changes must be in order of time"},
			within(key+"by", time.Duration(reroute.By), -longestRTT/2, longestRTT/2))
		last = reroute.At
	}
	return rules
}

func (s *Scenario) flowRules(f *Flow) []rule {
	unknown := suggest.OneOf(f.CC, congestion.Names()...)
	_, refused := f.controller(0, nil)
	narrow := s.Bottleneck()
	inFlight := float64(narrow.Rate.BytesIn(f.RTT)+narrow.Buffer) / float64(s.MTU)
	return []rule{
		{"cc", unknown == nil, fmt.Sprint(unknown)},
		{"cc", refused == nil, fmt.Sprint(refused)},
		within("first_hop", f.FirstHop, 1, len(s.Hops)),
		within("last_hop", f.LastHop, f.FirstHop, len(s.Hops)),
		{"start", f.Start >= 0 && f.Start < f.Stop, fmt.Sprintf("the flow starts at %v but ends at %v", f.Start, f.Stop)},
		within("rtt", f.RTT, 2*s.delay(f), longestRTT),
		{"rtt", inFlight <= mostInFlight, fmt.Sprintf("the path would hold %.0f million packets, which is too many to simulate", inFlight/1e6)},
		rateRule("max_rate", f.MaxRate), rateRule("link_rate", f.LinkRate),
	}
}
