//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"net"
	"net/netip"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/frame"
	"github.com/byteclock/byteclock/dpdk/internal/ring"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// sender is the state of a port's way out.
type sender struct {
	spares ring.Consumer[C.struct_bc_spare]
	out    ring.Producer[C.struct_bc_out]
	// stock is a stack of buffers. Reserve lends the top ones and Send pops them.
	stock []C.struct_bc_spare
	// A lent buffer starts headroom bytes into its mbuf and is room bytes long.
	headroom, room int
	// wantsRoom says that Reserve fell short, and busy that frames have moved, since the last Wait.
	wantsRoom, busy bool
	unsendable      uint64

	routes    map[netip.Addr]*route
	lastRoute *route
	// held are copies of packets that wait for their next hop's MAC address.
	held []heldPacket
}

func (p *Port) initSender() {
	p.stock = make([]C.struct_bc_spare, 0, port.Batch)
	p.routes, p.lastRoute = map[netip.Addr]*route{}, new(route)
	if mtu := p.device.setup.MTU; p.device.config.Raw {
		p.room = p.device.setup.SendRoom
	} else {
		p.headroom, p.room = frame.Ethernet+packet.HeaderLen(p.local), mtu-packet.HeaderLen(p.local)
	}
}

func (s *sender) bytes(buffer *C.struct_bc_spare) []byte {
	return unsafe.Slice((*byte)(buffer.data), s.headroom+s.room)
}

// Reserve lends buffers that the device sends from, with no copy.
func (p *Port) Reserve(out []packet.Packet) int {
	if p.closed {
		return 0
	}
	wanted := min(len(out), port.Batch)
	n := p.lendable(wanted)
	if n < wanted && p.steps {
		p.step(false)
		n = p.lendable(wanted)
	}
	p.wantsRoom = n < wanted
	for i := range out[:n] {
		out[i] = packet.Packet{}
		out[i].Data = p.bytes(&p.stock[len(p.stock)-1-i])[p.headroom:]
	}
	return n
}

// lendable returns for how many of n packets there is both a buffer and a slot in the ring.
func (p *Port) lendable(n int) int {
	if p.out.Used()+n > p.device.setup.SendDepth {
		p.departures(nil)
		n = max(min(n, p.device.setup.SendDepth-p.out.Used()), 0)
	}
	if len(p.stock) < n {
		for range min(p.spares.Ready(), cap(p.stock)-len(p.stock)) {
			p.stock = append(p.stock, *p.spares.Peek())
			p.spares.Pop()
		}
		p.spares.Release()
	}
	return min(n, len(p.stock))
}

// Send queues a prefix of the packets from the last Reserve.
func (p *Port) Send(out []packet.Packet) error {
	if p.closed {
		return net.ErrClosed
	}
	if len(out) == 0 {
		return nil
	}
	now, top := p.Now(), len(p.stock)-1
	kept := 0 // buffers of packets that did not go, which are moved to the top
	for i := range out {
		buffer := p.stock[top-i]
		if r, ok := p.admit(&out[i], now); ok {
			p.queue(&out[i], r, &buffer, now)
		} else {
			p.stock[top-kept] = buffer
			kept++
		}
	}
	rest := len(p.stock) - len(out)
	p.stock = append(p.stock[:rest], p.stock[len(p.stock)-kept:]...)
	p.publish()
	return nil
}

func (p *Port) publish() {
	p.busy = true
	p.out.Publish()
	if p.steps {
		p.step(false)
	} else if p.software {
		wake(&p.device.panel.tx_bell)
	}
}

// admit reports whether a packet can go now and, unless the port is raw, by what route.
func (p *Port) admit(out *packet.Packet, now units.Time) (*route, bool) {
	size, raw := len(out.Data), p.headroom == 0
	if size > p.room || raw && size < frame.Ethernet {
		p.unsendable++
		return nil, false
	}
	if raw {
		return nil, true
	}
	r := p.routeTo(out.Peer.Addr(), now)
	if !r.known {
		p.hold(out, r, now)
	}
	return r, r.known
}

// queue puts one packet on the ring, in the given buffer.
func (p *Port) queue(out *packet.Packet, r *route, buffer *C.struct_bc_spare, now units.Time) {
	size, raw := len(out.Data), r == nil
	data := p.bytes(buffer)[:p.headroom+size]
	if size > 0 && &data[p.headroom] != &out.Data[0] {
		copy(data[p.headroom:], out.Data)
	}
	var flags C.uint16_t
	if !raw {
		r.Write(data, out.Peer.Port(), out.TTL, out.DSCP)
		switch {
		case r.IPv6():
			flags = C.BC_CHECKSUM | C.BC_IPV6
		case p.device.setup.NoChecksum:
			r.OmitChecksum(data)
		default:
			flags = C.BC_CHECKSUM
		}
	}
	length := len(data)
	if length < shortestFrame {
		clear(p.bytes(buffer)[length:shortestFrame])
		length = shortestFrame
	}

	slot := p.out.Push()
	slot.mbuf, slot.tag, slot.length = buffer.mbuf, C.uint64_t(out.Tag), C.uint16_t(length)
	if out.At > now || raw && out.At > 0 {
		slot.at, slot.picos, slot.flags = C.int64_t(out.At), C.uint16_t(out.Picos), flags|C.BC_TIMED
		if p.sendsOnStamp {
			slot.ticks = C.uint64_t(p.ticksAt(out.At))
		}
	} else {
		slot.at, slot.picos, slot.flags = C.int64_t(now), 0, flags
	}
}

// shortestFrame is Ethernet's, without the FCS. Virtual devices do not pad.
const shortestFrame = 60

// sendOwn sends a frame of the port's own, such as an ARP reply. fill gets a
// buffer that is not on loan, and the ring keeps slots for these when it is
// full for the caller.
func (p *Port) sendOwn(fill func(buffer *C.struct_bc_spare)) {
	if p.spares.Ready() == 0 || p.out.Used() >= p.device.setup.SendDepth+port.Batch {
		p.unsendable++
		return
	}
	fill(p.spares.Peek())
	p.spares.Pop()
	p.spares.Release()
	p.publish()
}

// sendFrame sends a whole frame at once. It ignores an empty one.
func (p *Port) sendFrame(data []byte, now units.Time) {
	if len(data) == 0 || len(data) > p.device.setup.MTU+frame.Ethernet {
		return
	}
	p.sendOwn(func(buffer *C.struct_bc_spare) {
		copy(unsafe.Slice((*byte)(buffer.data), len(data)), data)
		*p.out.Push() = C.struct_bc_out{mbuf: buffer.mbuf, at: C.int64_t(now), length: C.uint16_t(len(data))}
	})
}

// slotsToFree returns how many of the ring's slots must leave to make room.
func (p *Port) slotsToFree() int {
	n := max(p.out.Used()+port.Batch-p.device.setup.SendDepth, 0)
	if !p.hasRoomForRun() {
		return max(n, 1)
	}
	return n
}

// departures frees the slots of frames that have left, reporting the tagged
// ones. It stops at one for which left has no room.
func (p *Port) departures(left []packet.Departure) int {
	n, done, consumed := 0, 0, p.out.Consumed()
	for used := p.out.Used(); done < used; done++ {
		slot := p.out.At(done)
		if slot.mbuf == 0 {
			reported, whole := p.runDepartures(slot, done < consumed, left[n:])
			if n += reported; whole {
				continue
			}
			break
		}
		if done == consumed || slot.tag != 0 && n == len(left) {
			break
		}
		if slot.tag != 0 {
			left[n] = packet.Departure{Tag: uint64(slot.tag), At: units.Time(slot.at), Spoiled: slot.flags&C.BC_SPOILED != 0}
			n++
		}
	}
	p.out.Retire(done)
	return n
}
