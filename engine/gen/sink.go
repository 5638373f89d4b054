package gen

import (
	"context"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const udpLen = 8

// Sink measures what generators send.
type Sink struct {
	// Duration and Count end the run, whichever comes first. Zero is no limit.
	Duration time.Duration
	Count    uint64
	// Trace, unless it is nil, is called ten times a second, for a plot.
	Trace func(Interval)
}

// tally sorts arrivals into flows. It reads no clock.
type tally struct {
	raw       bool
	listening units.Time
	meters    []*meter
	byID      map[uint32]*meter
	latest    *meter
	// marked counts the generators' packets; other, the rest.
	marked, other uint64
}

// Run receives on the ports, which share a clock, until a limit is reached or
// ctx ends. It calls each, unless it is nil, once a second. Any port but a UDP
// socket must be a raw one.
func (s Sink) Run(ctx context.Context, ports []port.Port, each func(Interval)) (Received, error) {
	first := ports[0]
	t := &tally{raw: first.Info().IO != "udp", listening: first.Now(), byID: map[uint32]*meter{}}
	defer context.AfterFunc(ctx, first.Wake)()
	tickers := []*ticker{startTicker(time.Second, each)}
	if s.Trace != nil {
		tickers = append(tickers, startTicker(time.Second/10, s.Trace))
	}
	for _, ticker := range tickers {
		ticker.begin(t.listening)
	}
	end := units.Never
	if s.Duration > 0 {
		end = t.listening.Add(s.Duration)
	}
	var err error
	var in [port.Batch]packet.Packet
	for ended := false; err == nil && !ended && (s.Count == 0 || t.marked < s.Count); {
		present, wake := first.Now(), end
		for _, ticker := range tickers {
			if present >= ticker.next {
				ticker.tick(present, t.totals(ports))
			}
			wake = min(wake, ticker.next)
		}
		// A last, longer round takes in what had already arrived.
		polls := 16
		if ended = present >= end || ctx.Err() != nil; ended {
			polls = 1024
		}
		var busy bool
		if busy, err = t.drain(ports, in[:], polls); busy || ended || s.Count > 0 && t.marked >= s.Count {
			continue
		}
		if len(ports) > 1 {
			// The kernel stamps packets on the other ports while they wait.
			wake = min(wake, present.Add(time.Millisecond))
		}
		first.Wait(wake)
	}
	for _, ticker := range tickers {
		ticker.finish(first.Now(), t.totals(ports))
		ticker.stop()
	}
	return t.result(ports), err
}

// drain polls each port up to polls times, and reports whether any may hold more.
func (t *tally) drain(ports []port.Port, in []packet.Packet, polls int) (busy bool, err error) {
	for _, p := range ports {
		arrived := 1
		for i := 0; i < polls && arrived > 0; i++ {
			if arrived, _, err = p.Poll(in, nil); err != nil {
				return false, err
			}
			t.add(in[:arrived])
		}
		busy = busy || arrived > 0
	}
	return busy, nil
}

func (t *tally) add(in []packet.Packet) {
	for i := range in {
		p := &in[i]
		payload, wire := p.Data, ether.WireSize(len(p.Data))
		if t.raw {
			payload = udpPayload(payload)
		} else {
			wire = int(packet.WireSize(len(payload), p.Peer))
		}
		if !isMarked(payload) {
			t.other++
			continue
		}
		identity, number, due := readMarker(payload)
		if t.latest == nil || t.latest.identity != identity {
			if t.latest = t.find(p, identity, number, due); t.latest == nil {
				t.other++
				continue
			}
		}
		t.marked++
		t.latest.add(number, due, p.At, wire)
	}
}

// udpPayload returns nil for a frame that is not UDP.
func udpPayload(frame []byte) []byte {
	// Plain IPv4 is the only kind that comes fast enough for parsing to matter.
	const plainIPv4, plainHeaders = 0x080045, ether.HeaderLen + 20 + udpLen
	if len(frame) >= plainHeaders && binary.BigEndian.Uint32(frame[12:])>>8 == plainIPv4 &&
		binary.BigEndian.Uint32(frame[20:])&0x3fff00ff == ether.UDP {
		return frame[plainHeaders:]
	}
	layout, ok := ether.Parse(frame)
	if !ok || layout.Protocol != ether.UDP || layout.Transport+udpLen > layout.End {
		return nil
	}
	return frame[layout.Transport+udpLen : layout.End]
}

// find returns the flow's meter, or nil if there are too many to start another.
func (t *tally) find(p *packet.Packet, identity, number, due uint32) *meter {
	if m := t.byID[identity]; m != nil || len(t.meters) == maxFlows {
		return m
	}
	m := newMeter(identity, number, due, p.At)
	m.label = ReceivedFlow{Flow: int(identity%unpacedFlag) + 1, From: p.Peer}
	if layout, ok := ether.Parse(p.Data); t.raw && ok && layout.Transport+udpLen <= layout.End {
		from, to := layout.Addresses(p.Data)
		ports, class := p.Data[layout.Transport:], binary.BigEndian.Uint16(p.Data[layout.Network:])
		if layout.IPv6 {
			class >>= 4
		}
		m.label.From = netip.AddrPortFrom(from, binary.BigEndian.Uint16(ports))
		m.label.To = netip.AddrPortFrom(to, binary.BigEndian.Uint16(ports[2:]))
		m.label.VLAN, m.label.DSCP = layout.VLAN, uint8(class)>>2
	}
	t.meters, t.byID[identity] = append(t.meters, m), m
	return m
}
