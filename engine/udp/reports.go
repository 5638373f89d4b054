package udp

import (
	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// reports reads the socket's error queue, which holds departure stamps and
// ICMP errors.
//
// A departure is stamped as it enters the interface's queue, not as it leaves.
// That queue is part of the path: a stamp taken after it would hide a
// bottleneck on the sender's own link. It also means that the stamp is there
// when the send returns.
type reports struct {
	notices  [port.Batch]message
	wrappers [port.Batch]envelope
	// A notice's data is not wanted, but QEMU's user-mode emulation takes a message
	// with no buffer as received without asking the kernel.
	discard    unix.Iovec
	discardMem [1]byte
	// stamped holds the stamps that the last reading found, in sending order.
	stamped []units.Time
	// sentAfter is when the last send began; older stamps are stale.
	sentAfter units.Time
	// everStamped is whether the kernel has stamped any departure.
	everStamped bool

	departures departureRing
	bounced    uint64
	lastError  unix.Errno
	pathMTU    int
}

// maxReportBatches bounds one reading, so that a queue that never runs dry
// cannot hold the worker. The rest waits for the next.
const maxReportBatches = 16

func (r *reports) init() {
	r.stamped = make([]units.Time, 0, port.Batch)
	r.discard.Base = &r.discardMem[0]
	r.discard.SetLen(len(r.discardMem))
	for i := range r.notices {
		r.notices[i].Iov, r.notices[i].Iovlen = &r.discard, 1
		r.notices[i].point(&r.wrappers[i])
		r.notices[i].expect()
	}
}

// Refusals returns how many of the SendDrops did leave, to be turned back by an
// ICMP error, and the reason for the latest drop of any kind.
func (p *socketPort) Refusals() (bounced uint64, reason error) {
	for _, source := range p.sources {
		if !p.closed {
			p.readReports(source.fd)
		}
	}
	if p.lastError == 0 {
		return 0, nil
	}
	return p.bounced, p.lastError
}

// PathMTU returns the MTU that a router last said the path has, or zero.
func (p *socketPort) PathMTU() int { return p.pathMTU }

func (p *socketPort) readReports(fd int) {
	p.stamped = p.stamped[:0]
	var lastID uint32
	for range maxReportBatches {
		n, _ := transfer(unix.SYS_RECVMMSG, fd, p.notices[:], unix.MSG_ERRQUEUE)
		for i := range n {
			at, notice := p.openNotice(&p.notices[i])
			switch notice.Origin {
			case unix.SO_EE_ORIGIN_ICMP, unix.SO_EE_ORIGIN_ICMP6:
				p.info.SendDrops++
				p.bounced++
				p.lastError = unix.Errno(notice.Errno)
				if p.lastError == unix.EMSGSIZE {
					p.pathMTU = int(notice.Info)
				}
			case unix.SO_EE_ORIGIN_TIMESTAMPING:
				// Stacked interfaces each stamp the same packet.
				repeat := len(p.stamped) > 0 && notice.Data == lastID
				if at >= p.sentAfter && !repeat && len(p.stamped) < cap(p.stamped) {
					p.stamped, lastID, p.everStamped = append(p.stamped, at), notice.Data, true
				}
			}
		}
		if n < len(p.notices) {
			return
		}
	}
}

func (p *socketPort) openNotice(m *message) (at units.Time, notice unix.SockExtendedErr) {
	for header := range m.controls {
		switch {
		case is(header, unix.SOL_SOCKET, unix.SO_TIMESTAMPING):
			at = p.wall.monotonic(valueOf[unix.Timespec](header))
		case is(header, unix.SOL_IP, unix.IP_RECVERR), is(header, unix.SOL_IPV6, unix.IPV6_RECVERR):
			notice = *valueOf[unix.SockExtendedErr](header)
		}
	}
	m.expect()
	return at, notice
}

// departureRing forgets its oldest entry when the caller does not poll.
type departureRing struct {
	entries    [4 * queueLength]packet.Departure
	head, tail uint
}

func (r *departureRing) empty() bool { return r.head == r.tail }

func (r *departureRing) push(departure packet.Departure) {
	if r.tail-r.head == uint(len(r.entries)) {
		r.head++
	}
	r.entries[r.tail%uint(len(r.entries))] = departure
	r.tail++
}

func (r *departureRing) drain(left []packet.Departure) (n int) {
	for ; n < len(left) && !r.empty(); n++ {
		left[n] = r.entries[r.head%uint(len(r.entries))]
		r.head++
	}
	return n
}
