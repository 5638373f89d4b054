package gen

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	udpLen = 8
	// plainHeaders is the length of untagged Ethernet, IPv4 without options, and UDP.
	plainHeaders = ether.HeaderLen + 20 + udpLen
)

// tally sorts a sink's arrivals into flows. It reads no clock.
type tally struct {
	raw bool
	// ports are the UDP ports that a socket sink hears.
	ports []uint16
	// heard is when a generator's packet last came, or the first part of a summary.
	listening, heard units.Time

	meters []*meter
	byID   map[uint32]*meter
	latest *meter
	// sifter, unless it is nil, is told of each meter by its index.
	sifter burst.Sifter
	// marked counts the generators' packets, duplicates included.
	marked uint64
	// goesOn means that one came after the sink's count was reached.
	goesOn bool
	// unmetered are those of flows past the limit; other, those of no generator.
	unmetered, other heap
	fillers, pauses  uint64
	endings          endings
	// delay sums samples of how far a flow's delay was above its least.
	delay, samples uint64

	frame dissect.Frame
}

// heap counts packets that are not told apart.
type heap struct {
	packets, wire uint64
	first, last   units.Time
	lastWire      int
}

func (h *heap) add(at units.Time, wire int) {
	if h.packets++; h.packets == 1 {
		h.first = at
	}
	h.wire, h.last, h.lastWire = h.wire+uint64(wire), at, wire
}

func newTally(raw bool, listening units.Time) *tally {
	return &tally{raw: raw, listening: listening, heard: listening, byID: map[uint32]*meter{}}
}

func (t *tally) add(in []packet.Packet) {
	before, m := t.marked, t.latest
	for i := range in {
		p := &in[i]
		payload, wire := p.Data, ether.WireSize(len(p.Data))
		if t.raw {
			payload = plainPayload(payload)
		} else {
			wire = int(packet.WireSize(len(payload), p.Peer))
		}
		if !isMarked(payload) {
			if payload = t.unmarked(p, wire); payload == nil {
				continue
			}
		}
		t.marked++
		identity, number, due := readMarker(payload)
		if m == nil || m.identity != identity {
			if m != nil && m.successor != nil && m.successor.identity == identity {
				m = m.successor
			} else if m = t.follow(m, p, identity, number, due); m == nil {
				t.unmetered.add(p.At, wire)
				continue
			}
		}
		m.add(number, due, p.At, wire)
	}
	if t.latest = m; t.marked != before {
		t.hear(in[len(in)-1].At)
	}
}

// addMarks is add for packets that the port has sifted. It stops at one that
// comes after count, unless that is zero.
func (t *tally) addMarks(marks []burst.Mark, count uint64) {
	if len(marks) == 0 {
		return
	}
	meters, marked := t.meters, t.marked
	for i := range marks {
		if count != 0 && marked >= count {
			t.goesOn = true
			break
		}
		mark := &marks[i]
		switch wire := ether.WireSize(int(mark.Length)); {
		case mark.Numbers > 1:
			meters[mark.Flow].addNumbers(mark.Number, mark.Due, mark.At, wire, int(mark.Numbers))
		case mark.Flows > 1:
			addToEach(meters[mark.Flow:][:mark.Flows], mark.Number, mark.Due, mark.At, wire)
		default:
			meters[mark.Flow].add(mark.Number, mark.Due, mark.At, wire)
		}
		marked += uint64(mark.Numbers) * uint64(mark.Flows)
	}
	last := &marks[len(marks)-1]
	t.marked, t.latest = marked, meters[last.Flow]
	t.hear(last.At)
}

// hear notes the end of a batch of marked packets, and samples the delay.
func (t *tally) hear(at units.Time) {
	t.heard = max(t.heard, at)
	if m := t.latest; m != nil && m.paced() {
		t.delay, t.samples = t.delay+uint64(m.delay-m.fastest), t.samples+1
	}
}

// addUnmarked is add for a sink that wants only the summary. It stops at a marked packet.
func (t *tally) addUnmarked(in []packet.Packet) {
	for i := 0; i < len(in) && !t.goesOn; i++ {
		p := &in[i]
		if t.raw {
			t.goesOn = t.unmarked(p, ether.WireSize(len(p.Data))) != nil
		} else {
			t.goesOn = isMarked(p.Data) || t.unmarked(p, int(packet.WireSize(len(p.Data), p.Peer))) != nil
		}
	}
}

// plainPayload returns the payload of an untagged IPv4 UDP frame, with any
// padding, or else nil. No other kind comes fast enough for parsing to matter.
func plainPayload(frame []byte) []byte {
	const plainIPv4 = 0x080045
	if len(frame) >= plainHeaders && binary.BigEndian.Uint32(frame[12:])>>8 == plainIPv4 &&
		binary.BigEndian.Uint32(frame[20:])&0x3fff00ff == ether.UDP {
		return frame[plainHeaders:]
	}
	return nil
}

// unmarked counts a packet in which no marker was found at once. If there is one
// after all, behind other headers or in a tunnel, it returns that payload instead.
func (t *tally) unmarked(p *packet.Packet, wire int) []byte {
	payload, from := p.Data, p.Peer
	if t.raw {
		if t.linkControl(p.Data) {
			return nil
		}
		t.frame.Ethernet(p.Data)
		if payload = t.frame.UDPPayload(); isMarked(payload) {
			return payload
		}
	}
	if !isSummary(payload) {
		t.other.add(p.At, wire)
		return nil
	}
	if t.raw {
		from, _ = t.frame.Ends()
	}
	known := len(t.endings.flows)
	t.endings.read(payload, p, from, func(identity uint32, port uint16) bool {
		return t.raw || t.byID[identity] != nil || slices.Contains(t.ports, port)
	})
	if len(t.endings.flows) > known {
		t.heard = max(t.heard, p.At)
	}
	return nil
}

// linkControl counts the fillers and the real PAUSE frames that a port has passed on.
func (t *tally) linkControl(frame []byte) bool {
	const macControl, selfFiller, pauseForNoTime = 0x8808, 0x88b5, 0x00010000
	if len(frame) < ether.HeaderLen+4 {
		return false
	}
	switch kind := binary.BigEndian.Uint16(frame[12:]); {
	case kind == macControl && binary.BigEndian.Uint32(frame[ether.HeaderLen:]) != pauseForNoTime:
		t.pauses++
	case kind == macControl, kind == selfFiller && [6]byte(frame) == [6]byte(frame[6:]):
		t.fillers++
	default:
		return false
	}
	return true
}

// follow is find, and notes that the flow came after the one before, which may be nil.
func (t *tally) follow(before *meter, p *packet.Packet, identity, number, due uint32) *meter {
	m := t.find(p, identity, number, due)
	if before != nil {
		before.successor = m
	}
	return m
}

// find returns the flow's meter, or nil if there are too many to start another.
func (t *tally) find(p *packet.Packet, identity, number, due uint32) *meter {
	if m := t.byID[identity]; m != nil || len(t.meters) == maxFlows {
		return m
	}
	m := newMeter(identity, number, due, p.At)
	m.label = labelOf(identity, p.Peer)
	if f := &t.frame; t.raw {
		if f.Ethernet(p.Data); f.UDPPayload() != nil {
			m.label.From, m.label.To = f.Ends()
			m.label.VLAN, m.label.DSCP, m.label.Via = f.VLAN, f.DSCP(p.Data), f.Via()
		}
	}
	if t.sifter != nil {
		var marker [markerLen]byte
		putIdentity(marker[:], uint16(identity>>16), uint16(identity))
		t.sifter.Sift([burst.KeyLen]byte(marker[:]), uint16(len(t.meters)))
	}
	t.meters, t.byID[identity] = append(t.meters, m), m
	return m
}

func labelOf(identity uint32, from netip.AddrPort) ReceivedFlow {
	return ReceivedFlow{Flow: int(identity%unpacedFlag) + 1, From: from, identity: identity}
}

// ended reports whether summaries have told the end of every flow that was seen.
func (t *tally) ended() bool {
	return t.endings.whole() && !slices.ContainsFunc(t.meters, func(m *meter) bool { return t.endings.flows[m.identity] == nil })
}
