package nic

import (
	"cmp"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/engine/port"
)

// Setup is what must be settled before a device starts.
type Setup struct {
	MTU, Lcores, Queues int
	// SetMTU is false where the driver has none, or would change the kernel's.
	SetMTU bool

	ReceiveDescriptors, SendDescriptors int
	// The rooms are the sizes of buffers.
	ReceiveRoom, SendRoom       int
	ReceiveBuffers, SendBuffers int
	ReceiveCache                int
	// SendDepth and ReceiveDepth bound each queue; Spares is its stock of empty buffers.
	SendDepth, ReceiveDepth, Spares int

	ReceiveStamps, SendOnStamp    bool
	SendChecksum, ReceiveChecksum bool
}

// Setup sizes the queues and chooses the offloads.
func (d Device) Setup(r Request) (Setup, error) {
	mtu, err := d.MTU(r.MTU)
	if err != nil {
		return Setup{}, err
	}
	s := Setup{
		MTU: mtu, SetMTU: !d.Software(), Queues: max(r.Queues, 1), Lcores: r.Lcores,
		ReceiveDescriptors: 4096, SendDescriptors: 2048, ReceiveCache: 256,
		// Drivers round a receive buffer down to a whole number of kilobytes.
		ReceiveRoom:   (mtu + 26 + 1023) &^ 1023,
		SendRoom:      mtu + 18,
		ReceiveStamps: d.ReceiveStamps,
		SendOnStamp:   d.SendOnStamp && (r.Pacing == OnStamp || r.Pacing == Auto),
		// A raw port's frames are the caller's own, and offloads slow some drivers.
		SendChecksum:    d.SendChecksum && !r.Raw && !d.Software(),
		ReceiveChecksum: d.ReceiveChecksum && !r.Raw && !d.Software(),
	}
	if s.Lcores < 0 {
		s.Lcores = d.lcoresFor(r.Cores, s.Queues)
	}
	// Short queues keep buffers in the cache. With lcores, long ones ride out
	// the worker's pauses.
	s.SendDepth, s.ReceiveDepth, s.Spares = 1024, 256, 128
	if s.Lcores > 0 || s.Queues > 1 {
		s.SendDepth, s.ReceiveDepth, s.Spares = max(3968/s.Queues, 256), max(2048/s.Queues, 128), 256
	}
	if d.Software() {
		// The peer's MTU is unknown, and these drivers hold no buffers of ours
		// but net_ring, which holds up to 1024.
		s.ReceiveRoom, s.ReceiveDescriptors, s.SendDescriptors = ealargs.JumboRoom, 64, 1024
	}
	if d.Args.ZeroCopy() {
		// Every slot of both rings holds one of our buffers.
		slots := 1 << min(max(cmp.Or(d.Args.Number("rsize"), 10), 0), 12)
		s.ReceiveDescriptors, s.SendDescriptors = slots+64, max(slots, 1024)
	}
	if room := cmp.Or(d.Completed.Number("framesz"), 2048); d.is("af_packet") && room > s.ReceiveRoom {
		s.ReceiveRoom, s.ReceiveDepth, s.ReceiveCache = room, max(256/s.Queues, 64), 32
	}
	s.ReceiveBuffers = s.ReceiveDescriptors + s.Queues*(s.ReceiveDepth+port.Batch) + 2*port.Batch
	s.SendBuffers = s.SendDescriptors + s.Queues*(s.SendDepth+s.Spares+2*port.Batch)
	return s, nil
}

// lcoresFor gives the loops the cores that are left once each worker has one
// and one is set aside for everything else.
func (d Device) lcoresFor(cores, workers int) int {
	if d.Software() {
		cores /= 2 // the peer is on this host too
	}
	return min(max(cores-workers-1, 0), 2)
}
