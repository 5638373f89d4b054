package nic

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/frame"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/ether"
)

// Setup is what must be settled before a device starts.
type Setup struct {
	MTU, Lcores, Queues int
	// OwnQueues says that each worker runs its own steps, on its own device queues.
	OwnQueues bool
	// SetMTU is false where the driver has none, or would change the kernel's.
	SetMTU bool

	ReceiveDescriptors, SendDescriptors int
	// The rooms are the sizes of buffers.
	ReceiveRoom, SendRoom       int
	ReceiveBuffers, SendBuffers int
	ReceiveCache, SendCache     int
	// SendDepth and ReceiveDepth bound each queue; Spares is its stock of empty buffers.
	SendDepth, ReceiveDepth, Spares int

	Offloads
	// NoChecksum says that IPv4 packets go without a UDP checksum.
	NoChecksum bool
	// StartClock says that the clock behind ReceiveStamps has to be started.
	StartClock bool
}

// Sources of arrival times that the user may ask for.
const (
	NICStamps = "nic"
	TSCStamps = "tsc"
)

// Offloads is the work that a device can take over.
type Offloads struct {
	ReceiveStamps, SendOnStamp    bool
	SendChecksum, ReceiveChecksum bool
}

// Fallback is a set of offloads to try, and what it does without.
type Fallback struct {
	Offloads
	Without string
}

// Fallbacks lists what to try in turn, since a device may refuse an offload that
// it offers: all of them, all but one, and none.
func (o Offloads) Fallbacks() []Fallback {
	list := []Fallback{{Offloads: o}}
	add := func(without string, change func(*Offloads)) {
		fewer := o
		change(&fewer)
		if !slices.ContainsFunc(list, func(f Fallback) bool { return f.Offloads == fewer }) {
			list = append(list, Fallback{fewer, without})
		}
	}
	add("send-on-timestamp", func(o *Offloads) { o.SendOnStamp = false })
	add("receive timestamps", func(o *Offloads) { o.ReceiveStamps = false })
	add("checksum offloads", func(o *Offloads) { o.SendChecksum, o.ReceiveChecksum = false, false })
	add("offloads", func(o *Offloads) { *o = Offloads{} })
	return list
}

func (d Device) offloads(r Request) Offloads {
	traits := d.traits()
	// A raw port's frames are the caller's own, and offloads slow some drivers.
	sums := !r.Raw && !traits.software
	return Offloads{
		ReceiveStamps:   d.ReceiveStamps && (r.Stamps == NICStamps || r.Stamps == Auto && !traits.costlyStamps),
		SendOnStamp:     d.SendOnStamp && (r.Pacing == OnStamp || r.Pacing == Auto && traits.ownClock),
		SendChecksum:    d.SendChecksum && sums && !traits.softwareSums,
		ReceiveChecksum: d.ReceiveChecksum && sums,
	}
}

// Setup sizes the queues and chooses the offloads.
func (d Device) Setup(r Request) (Setup, error) {
	usual, limit, remedy := d.mtus(r.MTU)
	if r.MTU > limit {
		return Setup{}, fmt.Errorf("MTU %d is above the %d that %s carries%s", r.MTU, limit, d.Name, remedy)
	}
	mtu := cmp.Or(r.MTU, usual)
	s := Setup{
		MTU: mtu, SetMTU: !d.Software(), Queues: max(r.Queues, 1), Lcores: r.Lcores, OwnQueues: r.OwnQueues,
		ReceiveDescriptors: 4096, SendDescriptors: 2048, ReceiveCache: 256, SendCache: 256,
		// Drivers round a receive buffer down to a whole number of kilobytes.
		ReceiveRoom: max((mtu+frame.Ethernet+ether.TagRoom+1023)&^1023, 2048),
		SendRoom:    mtu + frame.Ethernet + ether.TagRoom,
		Offloads:    d.offloads(r), StartClock: d.traits().startClock, NoChecksum: d.traits().sharedMemory,
	}
	if r.Stamps == NICStamps && !d.ReceiveStamps {
		return s, fmt.Errorf("%s (%s) does not stamp arrivals; leave out --timestamps nic", d.Name, d.Driver)
	}
	if d.is("af_packet", "memif") { // which lose or garble a longer frame without a word
		s.SendRoom = min(s.SendRoom, limit+frameHeader)
	}
	// Short queues keep buffers in the cache. With lcores, long ones ride out
	// the worker's pauses.
	s.SendDepth, s.ReceiveDepth, s.Spares = 1024, 256, 128
	if s.Lcores > 0 || s.Queues > 1 {
		s.SendDepth, s.ReceiveDepth, s.Spares = max(3968/s.Queues, 256), max(2048/s.Queues, 128), 256
	}
	if r.Raw { // A cache that a long burst overflows would trade its warm buffers for cold ones.
		s.SendCache, s.ReceiveCache = 2*burst.MaxRun, 2*burst.MaxRun
	}
	if s.OwnQueues { // The device's descriptors and the caches are shared out.
		share := 1 << (bits.Len(uint(s.Queues)) - 1)
		s.ReceiveDescriptors, s.SendDescriptors = max(s.ReceiveDescriptors/share, 512), max(s.SendDescriptors/share, 512)
		s.SendCache, s.Spares = min(2048/s.Queues, 256), 128
		s.ReceiveCache = s.SendCache
	}
	if d.Software() {
		// The peer's MTU is unknown, and these drivers hold no buffers of ours
		// but net_ring, which holds up to 1024.
		s.ReceiveRoom, s.ReceiveDescriptors, s.SendDescriptors = ealargs.JumboRoom, 64, 1024
	}
	if d.Completed.ZeroCopy() {
		// Every slot of both rings holds one of our buffers.
		slots := 1 << min(max(cmp.Or(d.Args.Number("rsize"), 10), 0), 12)
		s.ReceiveDescriptors, s.SendDescriptors = slots+64, max(slots, 1024)
	}
	if room := cmp.Or(d.Completed.Number("framesz"), 2048); d.is("af_packet") && room > s.ReceiveRoom {
		s.ReceiveRoom, s.ReceiveDepth, s.ReceiveCache = room, max(256/s.Queues, 64), 32
	}
	rings := 1 + d.traits().extraRings
	s.ReceiveDescriptors /= rings
	s.ReceiveBuffers = s.DeviceQueues()*rings*s.ReceiveDescriptors + s.LaneBuffers()
	s.SendBuffers = s.SendDescriptors + s.Queues*(s.SendDepth+s.Spares+2*port.Batch)
	if !d.Software() {
		s.SendBuffers += (s.DeviceQueues() - 1) * s.SendDescriptors
	}
	return s, nil
}

// LaneBuffers is how many receive buffers must be left once the driver has
// filled its rings.
func (s Setup) LaneBuffers() int {
	each := s.ReceiveDepth + port.Batch
	if s.OwnQueues {
		each += s.ReceiveDepth // for its inbox
	}
	return s.Queues*each + 2*port.Batch
}

// DeviceQueues is how many pairs of queues to ask the device for.
func (s Setup) DeviceQueues() int {
	if s.OwnQueues {
		return s.Queues
	}
	return 1
}

// AllowsOwnQueues reports whether each worker can have its own device queues.
// Fillers and a cap on the rate rule that out, as they count all the link's bytes.
func (d Device) AllowsOwnQueues(r Request) bool {
	// A zero-copy client would have to stock every ring with its own buffers.
	spreads := d.SpreadsUDP && !d.Software() || d.is("memif") && !d.Completed.ZeroCopy()
	mayFill := d.OwnsWire() && d.traits().progress != NoProgress && !d.offloads(r).SendOnStamp
	return r.Queues > 1 && r.Queues <= d.MaxQueues && spreads && r.LinkRate == 0 &&
		(r.Pacing == Timer || r.Pacing == OnStamp || r.Pacing == Auto && !mayFill)
}
