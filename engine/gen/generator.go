package gen

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// slowLink is the fastest link on which max is paced at the link's rate. Filling
// the port's queue instead would take the run well past its end.
const slowLink = units.Gbps

// overLink is the share by which a plan may exceed the link's rate. It allows for
// rates like 14.881Mpps, and for shares that sum to 100%.
const overLink = 1e-5

// Generator is a plan that has been checked against a port. It runs once.
type Generator struct {
	plan    Plan
	info    port.Info
	streams []*stream
	notes   []string
	// raw means that the port takes whole frames.
	raw   bool
	paced bool
	// noise is nil unless some flow has a random payload.
	noise *noise
	// runID tells this run's packets from those of others.
	runID uint16
	// sharing counts the flows that could not have a socket of their own.
	sharing int
}

// stream is one copy of a flow, and how far it has got.
type stream struct {
	shape
	clock pacer.Clock
	next  int // in steps
	// The stream ends after limit packets, or at stop.
	limit         uint64
	start, stop   units.Time
	packets, wire uint64

	// A raw port is given template or frames; a socket, marker.
	template, firstTemplate template
	marker                  [markerLen]byte
	nextHop                 []byte
	// sources are the sockets to send from: one for each source address and port.
	sources []int
	ranges  ranges
	// noise is nil if the payload is zeros.
	noise *noise

	flow Flow
	id   uint64
}

// New checks a plan against the port that will send it, and reads any
// captures. An error means that the plan must change; nothing has been sent.
// Any port but a UDP socket must be a raw one.
func New(plan Plan, info port.Info) (*Generator, error) {
	g := &Generator{plan: plan, info: info, raw: info.IO != "udp"}
	if len(plan.Flows) == 0 {
		return nil, errors.New("there is no flow to send")
	}
	for i, flow := range plan.Flows {
		flow.Name = cmp.Or(flow.Name, strconv.Itoa(i+1))
		flow.To, flow.ToLast, flow.From, flow.FromLast = flow.To.Unmap(), flow.ToLast.Unmap(), flow.From.Unmap(), flow.FromLast.Unmap()
		if info.LinkRate == 0 && plan.NominalRate > 0 {
			flow.Rate, flow.Peak = flow.Rate.of(plan.NominalRate), flow.Peak.of(plan.NominalRate)
		}
		if err := g.add(flow); err != nil && len(plan.Flows) > 1 {
			return nil, fmt.Errorf("flow %s: %w", flow.Name, err)
		} else if err != nil {
			return nil, err
		}
	}
	g.paced = g.streams[0].paced()
	if slices.ContainsFunc(g.streams, func(s *stream) bool { return s.paced() != g.paced }) {
		return nil, errors.New("a flow at max leaves no room for paced ones; give every flow a rate, or every flow max")
	}
	if !g.paced && info.LinkRate > 0 && info.LinkRate <= slowLink {
		plan.Flows = slices.Clone(plan.Flows)
		for i := range plan.Flows {
			plan.Flows[i].Rate = Rate{value: 100 / float64(len(g.streams)), unit: percentOfLink, text: "max"}
		}
		return New(plan, info)
	}
	if !g.paced {
		return g, nil
	}
	if most := g.busiest(); info.LinkRate > 0 && most > info.LinkRate*(1+overLink) {
		return nil, fmt.Errorf("%v on the wire is above the link's %v", most, info.LinkRate)
	}
	return g, nil
}

// Notes says where the plan was adjusted to fit.
func (g *Generator) Notes() []string { return g.notes }

func (g *Generator) add(flow Flow) error {
	if err := flow.Validate(); err != nil {
		return err
	}
	if flow.Size != 0 && int(flow.Size) < flow.smallestFrame() && flow.pattern() != "imix" && flow.Replay == "" {
		return fmt.Errorf("a %d-byte frame cannot hold IPv6, UDP and the marker; the smallest is %d", flow.Size, flow.smallestFrame())
	}
	shape, err := newShape(&flow, g.info)
	if err != nil {
		return err
	}
	if err := cmp.Or(g.checkBackEnd(&flow), g.checkSizes(&flow, &shape)); err != nil {
		return err
	}
	g.notes = append(g.notes, shape.notes...)
	for i := range max(flow.Copies, 1) {
		if len(g.streams) == maxFlows {
			return fmt.Errorf("more than %d flows; for more, give a range of addresses or ports", maxFlows)
		}
		s := &stream{shape: shape, flow: flow, id: uint64(len(g.streams)), limit: cmp.Or(flow.Count, math.MaxUint64)}
		s.limit = min(s.limit, flow.replayLimit(len(shape.steps)))
		if flow.Copies > 1 {
			s.flow.Name = fmt.Sprintf("%s.%d", flow.Name, i+1)
		}
		if flow.FromPort != 0 && flow.FromPortLast == 0 {
			s.flow.FromPort += uint16(i)
		}
		if s.ranges = flow.ranges(); flow.payload() == "random" {
			if g.noise == nil {
				g.noise = newNoise(g.plan.Seed)
			}
			s.noise = g.noise
		}
		if err := s.randomize(&flow, g.info.LinkRate, rand.New(rand.NewPCG(g.plan.Seed, uint64(len(g.streams))))); err != nil {
			return err
		}
		g.streams = append(g.streams, s)
	}
	return nil
}

func (g *Generator) checkBackEnd(flow *Flow) error {
	switch {
	case flow.Port == 0 && !flow.verbatim():
		return errors.New("the flow has no destination port")
	case g.raw && flow.To.IsMulticast() && flow.count(toAddr) > 1 && flow.DstMAC == "":
		return errors.New("each multicast group has its own MAC address, so a range of groups needs --dst-mac; or make a flow for each")
	case g.raw:
		return nil
	case flow.verbatim():
		return errors.New("a socket cannot send captured frames as they are; give --to for UDP packets of the same sizes and times, or use --tx or --io dpdk")
	case flow.VLAN != 0:
		return errors.New("a socket cannot tag frames; send to an address on a VLAN interface, or use --tx or --io dpdk")
	case flow.DstMAC != "":
		return errors.New("a socket cannot choose the next hop's MAC address; leave it to the kernel, or use --tx or --io dpdk")
	case flow.count(fromAddr)*flow.count(fromPort)*uint64(max(flow.Copies, 1)) > maxFlows:
		return fmt.Errorf("each source address and port takes a socket, and the limit is %d; for more, use --tx or --io dpdk", maxFlows)
	}
	return nil
}

// checkSizes passes a replay, whose frames were cut to fit.
func (g *Generator) checkSizes(flow *Flow, shape *shape) error {
	largest := g.info.MTU + flow.linkLen()
	for _, step := range shape.steps {
		if step.size > largest && flow.Replay == "" {
			return fmt.Errorf("a %d-byte frame is above the MTU of %d, which allows frames of %d bytes", step.size, g.info.MTU, largest)
		}
	}
	return nil
}

// busiest returns the highest sum of rates, which is reached as some flow starts.
func (g *Generator) busiest() (most units.Rate) {
	for _, starting := range g.plan.Flows {
		var sum units.Rate
		for _, s := range g.streams {
			if since := starting.Start - s.flow.Start; since >= 0 && float64(since) < s.lifetime() {
				sum += s.rate
			}
		}
		most = max(most, sum)
	}
	return most
}

// requested returns the average rate that the flows ask for between two
// instants, given in nanoseconds from the start of the run.
func (g *Generator) requested(from, to float64) (sum units.Rate) {
	if !g.paced {
		return 0
	}
	to = max(to, from+1)
	for _, s := range g.streams {
		start := float64(s.flow.Start)
		active := min(to, start+s.lifetime()) - max(from, start)
		sum += s.rate * units.Rate(max(active, 0)/(to-from))
	}
	return sum
}

// lifetime returns the nanoseconds for which the stream expects to send.
func (s *stream) lifetime() float64 {
	byCount := math.Inf(1)
	if s.limit != math.MaxUint64 {
		byCount = float64(s.limit) * s.meanWire() * s.rate.Nanos(1)
	}
	return min(byCount, cmp.Or(float64(s.flow.Duration), byCount))
}

// evenGap returns the time between packets if all flows are evenly paced, and otherwise zero.
func (g *Generator) evenGap() time.Duration {
	var perNano float64
	for _, s := range g.streams {
		if len(s.steps) > 1 || s.vary != nil {
			return 0
		}
		perNano += 1 / s.steps[0].gap
	}
	return time.Duration(1 / perNano)
}
