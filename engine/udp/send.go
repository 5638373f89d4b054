package udp

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// maxSegments is the most that every kernel with GSO takes in a super-packet.
	maxSegments = 64
	// maxSuperSize is the most payload in one. A super-packet crosses a veth
	// whole, and must fit the frames of a DPDK peer there, which splits it.
	maxSuperSize = 60000
	// unstampedParcels is how many super-packets of one send leave within about 50 µs of its start.
	unstampedParcels = 2
	// steeringByte is the payload byte that picks the receiver's queue.
	steeringByte = 1
)

// parcel is one message going out: a packet, or several as a super-packet.
type parcel struct {
	envelope
	packets int
	// stamped means that the kernel is asked when it left.
	stamped bool
}

// flush sends the packets that are due. Unless it is the last, it lets them linger.
func (p *socketPort) flush(last bool) {
	if p.waiting() == 0 {
		return
	}
	present := now()
	p.blocked = false
	for retried := false; p.waiting() > 0 && p.at(0).At <= present; {
		if release, _ := p.release(); release > present && !last {
			return
		}
		fd := p.sources[p.at(0).source].fd
		count := p.pack(present)
		p.sentAfter = p.wall.follow()
		sent, errno := transfer(unix.SYS_SENDMMSG, fd, p.outbox[:count], 0)
		if sent == 0 && errno == 0 {
			errno = unix.EINVAL // an emulator may refuse without a reason
		}
		switch {
		case errno == 0:
			p.retire(fd, sent)
			retried = false
		case errno == unix.EAGAIN:
			p.blocked = true
			return
		case errno != unix.ENOBUFS && !retried:
			// The error may be an ICMP message about an earlier packet.
			p.readReports(fd)
			retried = true
		default:
			p.refuse(errno)
			retried = false
		}
	}
}

// pack fills the outbox from the packets due by present that share the first one's source.
func (p *socketPort) pack(present units.Time) (count int) {
	source := p.at(0).source
	for next := 0; count < len(p.outbox) && next < p.waiting(); count++ {
		first := p.at(next)
		if first.At > present || first.source != source {
			break
		}
		m, parcel := &p.outbox[count], &p.parcels[count]
		parcel.packets = p.run(next, present)
		// Few packets at the end of a long backlog do better to wait for more.
		if count > 0 && parcel.packets < p.parcels[count-1].packets && !first.Exact && p.stillFilling(next+parcel.packets, present) {
			break
		}
		tagged := p.gather(m, next, parcel.packets)
		// Reading a stamp costs a twentieth of a full send, and the clock is near enough for the first bulk ones.
		parcel.stamped = tagged && (first.Exact || parcel.packets == 1 || count >= unstampedParcels)
		p.address(m, parcel, first)
		next += parcel.packets
	}
	return count
}

// gather points m at n queued packets, and reports whether any has a tag. Packets
// that fill neighbouring buffers go as one piece, which the kernel copies faster.
func (s *sender) gather(m *message, start, n int) (tagged bool) {
	pieces, end := s.pieces[start:start], uintptr(0)
	for i := start; i < start+n; i++ {
		out := s.at(i)
		base := unsafe.SliceData(out.Data)
		if last := len(pieces) - 1; last >= 0 && uintptr(unsafe.Pointer(base)) == end {
			pieces[last].SetLen(int(pieces[last].Len) + len(out.Data))
		} else {
			pieces = append(pieces, unix.Iovec{Base: base})
			pieces[last+1].SetLen(len(out.Data))
		}
		end, tagged = uintptr(unsafe.Pointer(base))+uintptr(len(out.Data)), tagged || out.Tag != 0
	}
	m.Iov = &pieces[0]
	m.SetIovlen(len(pieces))
	return tagged
}

// stillFilling reports whether packet i is queued but not yet due.
func (s *sender) stillFilling(i int, present units.Time) bool {
	return i < s.waiting() && s.at(i).At > present
}

// run counts the due packets, from start on, that can form one super-packet.
func (s *sender) run(start int, present units.Time) int {
	first := s.at(start)
	size := len(first.Data)
	if !s.gso || first.split || size <= steeringByte || s.withoutGSO.has(first.Peer.Addr(), present) {
		return 1
	}
	limit := min(s.waiting()-start, maxSegments, maxSuperSize/size)
	for n := 1; n < limit; n++ {
		next := s.at(start + n)
		if next.At > present || len(next.Data) > size || !alike(first, next) || standsApart(s.at(start+n-1), next) {
			return n
		}
		if len(next.Data) < size {
			// A short packet may end a run, but not share the fate of a lone
			// large one, which may be probing the path MTU.
			if n == 1 {
				return 1
			}
			return n + 1
		}
	}
	return limit
}

// standsApart reports whether an exact packet's gap leaves time for a send of
// its own. Such packets stay single even when a stall makes them due together.
func standsApart(before, p *queued) bool {
	const perSend, perByte = 5 * time.Microsecond, time.Nanosecond
	return p.Exact && p.At > before.At.Add(perSend+time.Duration(len(p.Data))*perByte)
}

func alike(a, b *queued) bool {
	return a.Peer == b.Peer && a.TTL == b.TTL && a.DSCP == b.DSCP && a.source == b.source && !b.split &&
		len(b.Data) > steeringByte && a.Data[steeringByte] == b.Data[steeringByte]
}

// address writes everything about a message but its data.
func (p *socketPort) address(m *message, parcel *parcel, first *queued) {
	m.Namelen = parcel.name.set(first.Peer, p.sources[first.source].is6(), &p.zones)
	m.Controllen = 0
	if parcel.packets > 1 {
		addControl(m, unix.SOL_UDP, unix.UDP_SEGMENT, uint16(len(first.Data)))
	}
	if parcel.stamped && p.stamps {
		addControl(m, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, uint32(unix.SOF_TIMESTAMPING_TX_SCHED))
	}
	var level, hopLimit, class int32 = unix.SOL_IP, unix.IP_TTL, unix.IP_TOS
	if first.Peer.Addr().Is6() {
		level, hopLimit, class = unix.SOL_IPV6, unix.IPV6_HOPLIMIT, unix.IPV6_TCLASS
	}
	if first.TTL != 0 {
		addControl(m, level, hopLimit, int32(first.TTL))
	}
	if first.DSCP != 0 {
		addControl(m, level, class, int32(first.DSCP<<2))
	}
	if p.origins == nil || first.source != 0 {
		return
	}
	switch local := p.origins.recall(first.Peer); {
	case local.Is4():
		addControl(m, level, unix.IP_PKTINFO, unix.Inet4Pktinfo{Spec_dst: local.As4()})
	case local.Is6():
		addControl(m, level, unix.IPV6_PKTINFO, unix.Inet6Pktinfo{Addr: local.As16()})
	}
}

// retire takes sent messages off the queue and reports their departures. The
// packets of a super-packet left together, and bear one time.
func (p *socketPort) retire(fd, sent int) {
	asked := 0
	for i := range sent {
		if p.parcels[i].stamped {
			asked++
		}
	}
	if asked > 0 {
		p.readReports(fd)
	}
	stamps := p.stamped
	// A stamp is missing when its packet is held up, waiting for ARP.
	complete := len(stamps) >= asked
	for i := range sent {
		var departure packet.Departure
		switch {
		case !p.parcels[i].stamped:
			departure.At = p.sentAfter
		case complete:
			departure.At, stamps = stamps[0], stamps[1:]
		default:
			departure.At, departure.Spoiled = p.sentAfter, p.everStamped
		}
		p.dequeue(p.parcels[i].packets, departure)
	}
}

func (p *socketPort) dequeue(packets int, departure packet.Departure) {
	for range packets {
		if departure.Tag = p.at(0).Tag; departure.Tag != 0 {
			p.departures.push(departure)
		}
		p.head++
	}
}

// refuse deals with a first message that the kernel will not take.
func (p *socketPort) refuse(errno unix.Errno) {
	packets := p.parcels[0].packets
	if packets > 1 && errno != unix.ENOBUFS {
		if errno == unix.EIO {
			p.withoutGSO.add(p.at(0).Peer.Addr(), now())
		}
		for i := range packets {
			p.at(i).split = true
		}
		return
	}
	p.info.SendDrops += uint64(packets)
	p.lastError = errno
	p.dequeue(packets, packet.Departure{At: now()})
}
