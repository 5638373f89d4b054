//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"net"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/frame"
	"github.com/byteclock/byteclock/dpdk/internal/ring"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// receiver is the state of a port's way in.
type receiver struct {
	in ring.Consumer[C.struct_bc_in]
	// marks are read by a sifter, if the port is sifting.
	marks   ring.Consumer[burst.Mark]
	sifting bool
	// wholeFrames says that the port is raw, and that no frame has to be cut up.
	wholeFrames bool
	// A super-packet is several UDP datagrams in one frame, as GSO sends them
	// across a veth. cutAt is how much of the next one's payload has been
	// delivered, and pieces holds the frames that a raw port has made of them.
	cutAt  int
	pieces []byte
}

// Poll lends the buffers that the device filled, with no copy.
func (p *Port) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, err error) {
	if p.closed {
		return 0, 0, net.ErrClosed
	}
	if !p.sifting { // a sifter may have left some
		p.marks.Skip(p.marks.Ready())
	}
	p.in.Release()
	p.marks.Release()
	p.step(true)
	if p.readsClock {
		p.readClock()
	}
	if ready := p.in.Ready(); ready > 0 {
		if p.busy = true; p.sifting {
			ready = p.beforeMarks(ready)
		}
		if p.wholeFrames {
			arrived = p.frames(in[:min(len(in), ready)])
		}
		arrived += p.arrivals(in[arrived:], ready-arrived)
	}
	if len(p.held) > 0 {
		p.release(p.Now())
	}
	// Read last, so that no answer is reported before its packet's departure.
	return arrived, p.departures(left), nil
}

// frames is arrivals for a raw port at full speed. It fills all of in, unless it
// meets a frame that needs more thought: one with a NIC's stamp, or for the port itself.
func (p *Port) frames(in []packet.Packet) (n int) {
	answers := p.device.neighbours != nil
	for ; n < len(in); n++ {
		slot := p.in.At(n)
		data := unsafe.Slice((*byte)(slot.data), slot.length)
		if bool(slot.stamped) || answers && neighbour.Concerns(data) {
			break
		}
		arrival := &in[n]
		*arrival = packet.Packet{}
		arrival.Data, arrival.At, arrival.Stamp = data, units.Time(slot.at), packet.StampTSC
	}
	p.in.Skip(n)
	p.arrived += uint64(n)
	return n
}

func (p *Port) arrivals(in []packet.Packet, ready int) (n int) {
	d := p.device
	if d.segments != nil {
		d.segments.Update()
		p.pieces = p.pieces[:0]
	}
	for ; ready > 0 && n < len(in); ready-- {
		slot := p.in.Peek()
		data := unsafe.Slice((*byte)(slot.data), slot.length)
		arrival := &in[n]
		*arrival = packet.Packet{}
		arrival.At, arrival.Stamp = units.Time(slot.at), packet.StampTSC
		if p.arrived++; slot.stamped {
			p.useStamp(arrival, slot)
		}
		if !p.accept(arrival, data, int(slot.udp)) {
			p.in.Pop()
			continue
		}
		if d.segments == nil {
			n++
		} else if n += p.cut(in[n:], data); p.cutAt > 0 {
			break
		}
		p.in.Pop()
	}
	return n
}

// accept fills in a packet that is for the caller, and deals with any other.
func (p *Port) accept(arrival *packet.Packet, data []byte, udp int) bool {
	d := p.device
	if udp != 0 {
		from, to, payload := frame.Read(data, udp)
		arrival.Peer, arrival.Data = from, payload
		return to == p.local && [6]byte(data) == d.mac
	}
	if d.neighbours != nil && neighbour.Concerns(data) {
		now := p.Now()
		p.sendFrame(d.neighbours.Handle(data, now), now)
		return false
	}
	arrival.Data = data
	return d.config.Raw
}

// cut turns the arrival in in[0] into its segments, if it is a super-packet,
// and returns how many it delivered. If some are left, cutAt says where.
func (p *Port) cut(in []packet.Packet, data []byte) (n int) {
	headers := frame.Headers(data)
	if headers == 0 {
		return 1
	}
	whole, payload := in[0], in[0].Data
	if p.device.config.Raw {
		payload = data[headers:]
	}
	size := p.device.segments.Size(data)
	if largest := p.device.Interface.MTU + frame.Ethernet - headers; size == 0 {
		size = largest // kernels before 6.2 do not tell
	}
	if len(payload) <= size {
		return 1
	}
	for ; p.cutAt < len(payload); p.cutAt, n = p.cutAt+size, n+1 {
		if n == len(in) {
			return n
		}
		end := min(p.cutAt+size, len(payload))
		in[n] = whole
		in[n].Data = payload[p.cutAt:end:end]
		if p.device.config.Raw {
			start := len(p.pieces)
			p.pieces = frame.AppendSegment(p.pieces, data[:headers], in[n].Data)
			in[n].Data = p.pieces[start:len(p.pieces):len(p.pieces)]
		}
	}
	p.cutAt = 0
	return n
}
