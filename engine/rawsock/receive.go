package rawsock

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// ringBytes rides out a stall of 100 ms at 1 Gb/s.
	ringBytes = 16 << 20
	// ringSlots does the same for acknowledgements, which take a slot each.
	ringSlots   = 4096
	largestRing = 64 << 20
	blockSize   = 128 << 10
	// slotOverhead covers what the kernel writes before a frame in its slot.
	slotOverhead = 96
	// superLimit is the kernel's GSO_MAX_SIZE, and room for link headers.
	superLimit = 8*65535 + 64
)

// receiver reads a TPACKET_V2 ring. Version 3 would hold frames back until a
// block fills. Slots fit one MTU; the kernel queues a larger super-packet on
// the socket and marks its place in the ring.
type receiver struct {
	fd       int
	ring     []byte
	slotSize int
	// next is the offset of the first unread slot, lent that of the first one
	// which the caller may still be reading.
	next, lent int
	frameLimit int

	super    []byte
	cutter   segmenter
	segments []byte

	latest units.Time
	drops  uint64
}

func (r *receiver) open(index, frameLimit int) (err error) {
	// Protocol zero receives nothing until bind, when the ring is ready.
	if r.fd, err = packetSocket(); err != nil {
		return err
	}
	for _, option := range [][2]int{
		{unix.PACKET_VERSION, unix.TPACKET_V2},
		{unix.PACKET_VNET_HDR, 1},
		{unix.PACKET_COPY_THRESH, 1},
		{unix.PACKET_IGNORE_OUTGOING, 1},
	} {
		if err := unix.SetsockoptInt(r.fd, unix.SOL_PACKET, option[0], option[1]); err != nil {
			return fmt.Errorf("packet socket option %d (needs Linux 4.20): %w", option[0], err)
		}
	}
	growBuffer(r.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, ringBytes)

	// A power of two leaves no hole at the end of a block.
	r.slotSize = 1 << bits.Len(uint(frameLimit+slotOverhead-1))
	size := min(max(ringBytes, ringSlots*r.slotSize), largestRing)
	request := unix.TpacketReq{
		Block_size: blockSize, Block_nr: uint32(size / blockSize),
		Frame_size: uint32(r.slotSize), Frame_nr: uint32(size / r.slotSize),
	}
	if err := unix.SetsockoptTpacketReq(r.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &request); err != nil {
		return fmt.Errorf("make the receive ring: %w", err)
	}
	if r.ring, err = unix.Mmap(r.fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("map the receive ring: %w", err)
	}
	r.frameLimit = frameLimit
	r.super = make([]byte, offloadLen+superLimit)
	r.segments = make([]byte, port.Batch*frameLimit)

	promiscuous := unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(r.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &promiscuous); err != nil {
		return fmt.Errorf("enter promiscuous mode: %w", err)
	}
	const everyProtocol = unix.ETH_P_ALL << 8 // In network byte order.
	return unix.Bind(r.fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: index})
}

func (r *receiver) header(offset int) *unix.Tpacket2Hdr {
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&r.ring[offset]))
}

func (r *receiver) after(offset int) int { return (offset + r.slotSize) & (len(r.ring) - 1) }

func (r *receiver) ready() bool {
	return r.cutter.more() || atomic.LoadUint32(&r.header(r.next).Status)&unix.TP_STATUS_USER != 0
}

func (r *receiver) release() {
	for ; r.lent != r.next; r.lent = r.after(r.lent) {
		atomic.StoreUint32(&r.header(r.lent).Status, unix.TP_STATUS_KERNEL)
	}
}

// holding reports whether the caller still has slots, in which case the kernel
// calls the socket readable whether or not anything is new.
func (r *receiver) holding() bool { return r.lent != r.next }

func (r *receiver) poll(in []packet.Packet) int {
	r.release()
	if !r.ready() {
		return 0
	}
	now, wall := clocks()
	n := 0
	for slots := 0; n < min(len(in), port.Batch) && slots < port.Batch && r.ready(); {
		var frame []byte
		if r.cutter.more() {
			frame = r.cutter.next(r.segments[n*r.frameLimit:])
		} else {
			// The kernel stamps on the wall clock, which may be stepped.
			h := r.header(r.next)
			stamp := int64(h.Sec)*1e9 + int64(h.Nsec)
			if stamp > wall { // It came during this poll, which may have been held up.
				now, wall = clocks()
			}
			r.latest = max(r.latest, now-units.Time(max(wall-stamp, 0)))
			slots++
			if frame = r.take(); frame == nil {
				continue
			}
		}
		in[n] = packet.Packet{Data: frame, At: r.latest, Stamp: packet.StampKernel}
		n++
	}
	return n
}

// take consumes a slot and returns its finished frame. It returns nil if the
// frame was dropped or went to the segmenter.
func (r *receiver) take() []byte {
	h := r.header(r.next)
	room := r.ring[r.next+int(h.Mac)-offloadLen:][:offloadLen+int(h.Snaplen)]
	r.next = r.after(r.next)
	if h.Status&unix.TP_STATUS_COPY != 0 {
		n, err := unix.Read(r.fd, r.super)
		if errors.Is(err, unix.ENETDOWN) { // Reported once, ahead of what is queued.
			n, err = unix.Read(r.fd, r.super)
		}
		if err == nil {
			room = r.super[:n]
		}
	}
	if len(room) != offloadLen+int(h.Len) || h.Len < ether.HeaderLen {
		r.drops++
		return nil
	}

	o, frame := *(*offload)(unsafe.Pointer(&room[0])), room[offloadLen:]
	if h.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		protocol := uint16(ether.TypeVLAN)
		if h.Status&unix.TP_STATUS_VLAN_TPID_VALID != 0 {
			protocol = h.Vlan_tpid
		}
		frame = room[offloadLen-ether.TagLen:]
		insertTag(frame, protocol, h.Vlan_tci)
		o.checksumStart += ether.TagLen
	}
	if o.kind != unix.VIRTIO_NET_HDR_GSO_NONE {
		if !r.cutter.start(frame, o, r.frameLimit) {
			r.drops++
		}
		return nil
	}
	if len(frame) > r.frameLimit || !o.finish(frame) {
		r.drops++
		return nil
	}
	return frame
}

// dropped returns the frames lost so far, in the kernel or here.
func (r *receiver) dropped() uint64 {
	if stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		r.drops += uint64(stats.Drops) // Reading resets the kernel's count.
	}
	return r.drops
}
