// Package gen generates paced test traffic on a port, and measures it at the other
// end. It sends only on the ports that it is given.
//
// Every packet bears its flow, its number and the time at which it was meant
// to leave, so a Sink needs no connection to the generator and no common clock.
// A Tester holds both ends on one clock, and so can also measure latency.
package gen

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
)

// Limits of a plan. Frame sizes count the FCS.
const (
	minFrame, defaultFrame, maxFrame = 64, 1518, 9018
	maxFlows                         = 4096
	maxSteps                         = 1024
)

// Plan is what to send.
type Plan struct {
	Flows []Flow
	// Count and Duration end the run, whichever comes first. Zero is no limit.
	Count    uint64
	Duration time.Duration
	// Seed fixes the random patterns.
	Seed uint64
	// CatchUp is the longest delay that the generator makes up, by sending what is
	// overdue in a burst. After a longer one it carries on from the present. Zero
	// means DefaultCatchUp.
	CatchUp time.Duration
	// Summary ends the run with packets that tell a sink how many were sent.
	Summary bool
	// NominalRate is what a percentage refers to if the port knows no link rate.
	// Unlike that, it is no limit.
	NominalRate units.Rate
}

// DefaultCatchUp covers the stalls of an ordinary host, so that they cost no rate.
const DefaultCatchUp = 10 * time.Millisecond

// Flow is one stream of UDP packets. A zero field takes its default.
type Flow struct {
	Name string `toml:"name"`
	// To and Port are the destination. A replay with no To sends the captured
	// frames themselves.
	To   netip.Addr `toml:"to"`
	Port uint16     `toml:"port"`
	// From and FromPort are the source; by default, the port's own.
	From     netip.Addr `toml:"from"`
	FromPort uint16     `toml:"from_port"`
	// DstMAC is the next hop; by default it is found by ARP or neighbour discovery.
	DstMAC string `toml:"dst_mac"`
	VLAN   uint16 `toml:"vlan"`
	DSCP   uint8  `toml:"dscp"`
	TTL    uint8  `toml:"ttl"`
	// Each of these, if set, makes a range of the field that it is named after.
	// Packets take the combinations of all the ranges in turn, and share the rate.
	ToLast, FromLast                 netip.Addr
	PortLast, FromPortLast, VLANLast uint16
	// Payload is what follows the marker: zeros, or random.
	Payload string `toml:"payload"`

	// Rate is the average. A replay with none keeps the capture's timing.
	Rate Rate `toml:"rate"`
	// Size is the Ethernet frame with its FCS and any VLAN tag.
	Size units.Bytes `toml:"size"`
	// Pattern is constant, poisson, pareto, chirp, train, imix or replay.
	Pattern string `toml:"pattern"`
	// Burst and Peak are the mean size and the rate of a pareto flow's bursts.
	Burst units.Bytes `toml:"burst"`
	Peak  Rate        `toml:"peak"`
	// A chirp or train climbs Steps rates, each Ratio times the last, with
	// PerStep packets at each.
	Steps   int     `toml:"steps"`
	PerStep int     `toml:"per_step"`
	Ratio   float64 `toml:"ratio"`
	// Replay is a pcap or pcapng file, to be played Loops times or Forever, at
	// Speed times its own pace. Rewrite lists addresses to replace, as OLD=NEW.
	Replay  tomlfile.Path `toml:"replay"`
	Loops   int           `toml:"loops"`
	Speed   float64       `toml:"speed"`
	Rewrite string        `toml:"rewrite"`
	// recording is the capture, once Plan.Load has read it.
	recording *recording

	// Start delays the flow. Count and Duration end it before the run's end.
	Start    time.Duration `toml:"start"`
	Duration time.Duration `toml:"duration"`
	Count    uint64        `toml:"count"`
	// Copies makes this many such flows. They count up from FromPort, if it is set.
	Copies int `toml:"copies"`
}

var (
	patterns = []string{"constant", "poisson", "pareto", "chirp", "train", "imix", "replay"}
	synonyms = map[string]string{"cbr": "constant", "onoff": "pareto", "on-off": "pareto", "multirate": "train", "multi-rate": "train", "pcap": "replay"}
)

func (f *Flow) pattern() string {
	if f.Pattern == "" && f.Replay != "" {
		return "replay"
	}
	name := strings.ToLower(f.Pattern)
	return cmp.Or(synonyms[name], name, "constant")
}

func (f *Flow) payload() string { return cmp.Or(strings.ToLower(f.Payload), "zeros") }

// verbatim reports whether the flow sends captured frames as they are.
func (f *Flow) verbatim() bool { return f.Replay != "" && !f.To.IsValid() }

// Validate checks what can be checked without a port. Its error names the key at fault.
func (f *Flow) Validate() error {
	pattern := f.pattern()
	if err := suggest.OneOf(pattern, patterns...); err != nil {
		return tomlfile.Invalid("pattern", "%v", err)
	}
	if err := suggest.OneOf(f.payload(), "zeros", "random"); err != nil {
		return tomlfile.Invalid("payload", "%v", err)
	}
	if err := f.validateRanges(); err != nil {
		return err
	}
	mac, _ := net.ParseMAC(f.DstMAC)
	climbs := pattern == "chirp" || pattern == "train"
	for _, rule := range []struct {
		broken       bool
		key, problem string
	}{
		{pattern == "replay" && f.Replay == "", "replay", "missing; name the capture to replay"},
		{pattern != "replay" && f.Replay != "", "replay", "does not go with the pattern " + pattern},
		{!f.To.IsValid() && f.Replay == "", "to", "missing; give the address to send to"},
		{f.To.IsUnspecified(), "to", f.To.String() + " is no destination"},
		{f.Rate == Rate{} && f.Replay == "", "rate", "missing; give one such as 100M, 14.88Mpps, 50% or max"},
		{f.From.IsValid() && f.From.Is4() != f.To.Is4(), "from", "must be of the same IP version as the destination"},
		{f.DstMAC != "" && len(mac) != 6, "dst_mac", fmt.Sprintf("%q is not a MAC address such as 02:00:00:00:00:01", f.DstMAC)},
		{f.Size != 0 && (f.Size < minFrame || f.Size > maxFrame), "size", fmt.Sprintf("%d is outside %d to %d, the sizes of an Ethernet frame with its FCS", f.Size, minFrame, maxFrame)},
		{max(f.VLAN, f.VLANLast) > 4094, "vlan", "must be 1 to 4094"},
		{f.DSCP > 63, "dscp", "must be 0 to 63"},
		{f.verbatim() && (f.VLAN != 0 || f.DSCP != 0 || f.TTL != 0 || f.FromPort != 0), "replay", "without a destination the frames are sent as captured, so their headers cannot be set"},
		{f.verbatim() && f.payload() != "zeros", "payload", "without a destination the frames are sent as captured"},
		{f.Rate.unit == unlimited && slices.Contains([]string{"poisson", "pareto", "chirp", "train"}, pattern), "rate", "max leaves no gaps for the pattern " + pattern},
		{pattern != "pareto" && f.Burst != 0, "burst", "is for the pattern pareto"},
		{pattern != "pareto" && f.Peak != Rate{}, "peak", "is for the pattern pareto"},
		{f.Burst != 0 && f.Burst < max(f.Size, minFrame), "burst", "must be at least one frame"},
		{!climbs && (f.Steps != 0 || f.PerStep != 0 || f.Ratio != 0), "pattern", "steps and their ratio are for chirp and train"},
		{f.Steps < 0 || f.Steps > maxSteps, "steps", fmt.Sprintf("must be 1 to %d", maxSteps)},
		{f.PerStep < 0 || f.PerStep > maxSteps, "per_step", fmt.Sprintf("must be 1 to %d", maxSteps)},
		{f.Ratio != 0 && !(f.Ratio >= 1 && f.Ratio <= 2), "ratio", "must be 1 to 2"},
		{f.Start < 0, "start", "must not be negative"},
		{f.Duration < 0, "duration", "must not be negative"},
		{f.Copies < 0 || f.Copies > maxFlows, "copies", fmt.Sprintf("must be 1 to %d; for more flows, give a range of addresses or ports", maxFlows)},
		{f.FromPortLast == 0 && int(f.FromPort)+f.Copies > 1<<16, "copies", "would count past source port 65535"},
	} {
		if rule.broken {
			return tomlfile.Invalid(rule.key, "%s", rule.problem)
		}
	}
	return f.validateReplay()
}
