package gen

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// bunchedAfter is how late a frame must leave for a device to feel it as a burst.
	bunchedAfter = 2 * leastCatchUp
	// mostEarly outnumbers the frames that any port queues.
	mostEarly = 8192
)

// leg is one direction of a trial. It matches arrivals with departures, and reads no clock.
type leg struct {
	sender *run
	in     port.Port
	gauges []gauge
	// early holds frames that came back before their port reported them gone.
	early    []arrival
	timeline timeline

	received, damaged, bunched, other, strays uint64
	dropsBefore                               uint64
	lastHop                                   net.HardwareAddr
	frame                                     dissect.Frame
}

// gauge measures one flow.
type gauge struct {
	stream *stream
	// left is a ring of its frames' departure times; departed counts them. A time that is not
	// to be trusted is stored inverted, and so is negative.
	left     []units.Time
	departed uint64
	arrived  heap
	damaged  uint64
	latency  latencies
	// reached has a bit for each combination of its ranges, if it has any.
	reached []uint64
	sequence
}

type arrival struct {
	gauge  *gauge
	number uint64
	at     units.Time
}

func newLeg(sender *run, in port.Port, slice time.Duration) *leg {
	l := &leg{
		sender: sender, in: in, gauges: make([]gauge, len(sender.streams)),
		early: make([]arrival, 0, mostEarly), timeline: newTimeline(slice),
	}
	for i, s := range sender.streams {
		g := &l.gauges[i]
		g.stream, g.latency, g.stride = s, newLatencies(), int64(s.ranges.tuples())
		if g.stride > 1 {
			g.reached = make([]uint64, (g.stride+63)/64)
		}
	}
	return l
}

func (l *leg) launch(present units.Time) {
	l.other, l.dropsBefore = 0, l.in.Info().ReceiveDrops
	l.sender.launch(present)
}

func (l *leg) depart(left []packet.Departure) {
	for _, departure := range left {
		point := l.sender.record(departure)
		if point.stream == nil {
			continue
		}
		if l.sender.paced && departure.At.Sub(point.due) > bunchedAfter {
			l.bunched++
		}
		l.timeline.depart(departure.At)
		g := &l.gauges[point.stream.id]
		if departure.Spoiled {
			departure.At = ^departure.At
		}
		g.left[point.number&uint64(len(g.left)-1)], g.departed = departure.At, point.number+1
	}
	if len(left) > 0 && len(l.early) > 0 {
		l.early = slices.DeleteFunc(l.early, l.time)
	}
}

func (l *leg) arrive(in []packet.Packet) {
	for i := range in {
		p := &in[i]
		payload, layout := l.open(p.Data)
		if payload == nil {
			l.other++
			continue
		}
		identity, short, _ := readMarker(payload)
		flow := identity % unpacedFlag
		if uint16(identity>>16) != l.sender.runID || int(flow) >= len(l.gauges) {
			l.strays++
			continue
		}
		g := &l.gauges[flow]
		number := g.next + g.ahead(short)
		switch {
		case number < 0 || uint64(number) >= g.stream.packets || !g.intact(p.Data, layout, uint64(number)):
			g.damaged++
			l.damaged++
			continue
		case number == g.next:
			g.inOrder()
		case !g.outOfOrder(number):
			continue
		}
		if l.received++; l.received == 1 {
			l.lastHop = slices.Clone(p.Data[6:12])
		}
		g.arrived.add(p.At, ether.WireSize(len(p.Data)))
		if g.reached != nil {
			tuple := number % g.stride
			g.reached[tuple/64] |= 1 << (tuple % 64)
		}
		if a := (arrival{g, uint64(number), p.At}); !l.time(a) && len(l.early) < cap(l.early) {
			l.early = append(l.early, a)
		}
	}
}

// open returns a frame's marked payload, or nil, and where its headers lie.
func (l *leg) open(frame []byte) ([]byte, ether.Layout) {
	if payload := plainPayload(frame); isMarked(payload) {
		const ip = ether.HeaderLen
		return payload, ether.Layout{
			Network: ip, Transport: plainHeaders - udpLen, End: ip + int(binary.BigEndian.Uint16(frame[ip+2:])), Protocol: ether.UDP,
		}
	}
	l.frame.Ethernet(frame)
	if payload := l.frame.UDPPayload(); isMarked(payload) {
		return payload, l.frame.Layout
	}
	return nil, ether.Layout{}
}

// intact reports whether a frame holds the payload that was sent. Its UDP checksum
// vouches for the marker. A device may rewrite the headers, if it mends that.
func (g *gauge) intact(frame []byte, layout ether.Layout, number uint64) bool {
	s, size := g.stream, g.stream.steps[0].size
	if len(s.steps) > 1 {
		size = s.steps[number%uint64(len(s.steps))].size
	}
	want, sum := s.noise.slice(uint32(number), size-fcsLen-s.template.marker-markerLen)
	rest := layout.Transport + udpLen + markerLen
	if layout.End != rest+len(want) || layout.End > len(frame) || !bytes.Equal(frame[rest:layout.End], want) {
		return false
	}
	head := frame[layout.Transport:rest]
	return [2]byte(head[6:]) == [2]byte{} || fold(sum+uint64(ether.Sum(head, layout.PseudoSum(frame)))) == 0xffff
}

// time takes an arrival's latency, and reports false if its departure is not yet known.
func (l *leg) time(a arrival) bool {
	g := a.gauge
	if a.number >= g.departed {
		return false
	}
	left := g.left[a.number&uint64(len(g.left)-1)]
	part := l.timeline.at(max(left, ^left))
	if part.received++; left >= 0 && g.departed-a.number <= uint64(len(g.left)) {
		latency := max(a.at.Sub(left), 0)
		g.latency.add(latency)
		part.time(latency)
	}
	return true
}
