// Package device is a model of a device under test, and of the host that tests
// it, in virtual time. It shares no code with the product's link model, so it
// can judge the product. A test adds Info to a Port to have a whole raw port.
package device

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Device forwards between two ports, each way on its own.
type Device struct {
	// It forwards at most Rate on the wire, and a frame every PerFrame. Zero is no limit.
	Rate     units.Rate
	PerFrame time.Duration
	// Queue is how many frames may wait; Delay is added to every frame.
	Queue int
	Delay time.Duration
	// Meddle, unless it is nil, says what becomes of the nth frame that it forwards
	// from port A: the frames to deliver in its place, and how much later.
	Meddle func(n int, frame []byte) (frames [][]byte, later time.Duration)
}

// Host is the tester's own faults.
type Host struct {
	// PerSend is the time that each frame takes to send.
	PerSend time.Duration
	// Stall, unless it is nil, is asked at every poll how long the host now stops for.
	Stall func(now units.Time) time.Duration
	// Overflow, unless it is nil, says whether there is no room for a frame that arrives then.
	Overflow func(at units.Time) bool
	// ReportAfter is how long after a departure the port tells of it.
	ReportAfter time.Duration
}

// perPoll is the time that a poll takes.
const perPoll = 5 * time.Microsecond

// Bench is a device with a port on each side.
type Bench struct {
	Device
	Host
	A, B *Port
	now  units.Time
}

// Port is one of the host's ports.
type Port struct {
	// Overflows counts arrivals for which there was no room; Dropped, the frames from
	// this port that the device had no room for.
	Overflows, Dropped uint64

	bench     *Bench
	peer      *Port
	number    byte
	buffers   [16][9018]byte
	queue     []packet.Packet
	reports   []packet.Departure
	arriving  []packet.Packet
	forwarded int
	// finishes holds when each frame in the device will have been forwarded.
	finishes []float64
}

// New connects a host to a device.
func New(d Device, h Host) *Bench {
	b := &Bench{Device: d, Host: h, now: 1 << 40}
	b.A, b.B = &Port{bench: b, number: 0xa}, &Port{bench: b, number: 0xb}
	b.A.peer, b.B.peer = b.B, b.A
	return b
}

// The methods of a raw port.

func (p *Port) Now() units.Time           { return p.bench.now }
func (p *Port) Wake()                     {}
func (p *Port) Close() error              { return nil }
func (p *Port) MAC() net.HardwareAddr     { return net.HardwareAddr{2, 0, 0, 0, 0, p.number} }
func (p *Port) LocalAddr() netip.AddrPort { return netip.AddrPort{} }
func (p *Port) Wait(until units.Time)     { p.bench.now = max(p.bench.now, until) }

func (p *Port) Reserve(out []packet.Packet) int {
	n := min(len(out), len(p.buffers))
	for i := range n {
		out[i] = packet.Packet{Data: p.buffers[i][:]}
	}
	return n
}

func (p *Port) Send(out []packet.Packet) error {
	for _, each := range out {
		each.Data = slices.Clone(each.Data)
		p.queue = append(p.queue, each)
	}
	p.flush()
	return nil
}

func (p *Port) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, _ error) {
	b := p.bench
	if b.now = b.now.Add(perPoll); b.Stall != nil {
		b.now = b.now.Add(b.Stall(b.now))
	}
	p.flush()
	for ; departed < len(left) && len(p.reports) > 0 && p.reports[0].At.Add(b.ReportAfter) <= b.now; departed++ {
		left[departed], p.reports = p.reports[0], p.reports[1:]
	}
	for ; arrived < len(in) && len(p.arriving) > 0 && p.arriving[0].At <= b.now; p.arriving = p.arriving[1:] {
		if b.Overflow != nil && b.Overflow(p.arriving[0].At) {
			p.Overflows++
			continue
		}
		in[arrived] = p.arriving[0]
		arrived++
	}
	return arrived, departed, nil
}

func (p *Port) flush() {
	for b := p.bench; len(p.queue) > 0 && p.queue[0].At <= b.now; p.queue = p.queue[1:] {
		if tag := p.queue[0].Tag; tag != 0 {
			p.reports = append(p.reports, packet.Departure{Tag: tag, At: b.now})
		}
		p.forward(p.queue[0].Data)
		b.now = b.now.Add(b.PerSend)
	}
}

func (p *Port) forward(frame []byte) {
	b := p.bench
	finish := float64(b.now)
	for len(p.finishes) > 0 && p.finishes[0] <= finish {
		p.finishes = p.finishes[1:]
	}
	if waiting := len(p.finishes); waiting > b.Queue {
		p.Dropped++
		return
	} else if waiting > 0 {
		finish = p.finishes[waiting-1]
	}
	work := float64(b.PerFrame)
	if b.Rate > 0 {
		work = max(work, b.Rate.Nanos(units.Bytes(len(frame)+24)))
	}
	finish += work
	p.finishes = append(p.finishes, finish)

	frames, later := [][]byte{frame}, time.Duration(0)
	if b.Meddle != nil && p == b.A {
		frames, later = b.Meddle(p.forwarded, frame)
	}
	p.forwarded++
	for _, each := range frames {
		arrival := packet.Packet{Data: each, At: units.Time(finish).Add(b.Delay + later), Stamp: packet.StampSimulated}
		place, _ := slices.BinarySearchFunc(p.peer.arriving, arrival.At+1, func(a packet.Packet, at units.Time) int { return cmp.Compare(a.At, at) })
		p.peer.arriving = slices.Insert(p.peer.arriving, place, arrival)
	}
}
