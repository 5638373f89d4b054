package rawsock

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	queueSlots = 2 * port.Batch
	// sendBuffer is charged for frames as long as they wait anywhere in this kernel,
	// as in a shaper across a veth. That queue's own limit should be the one that counts.
	sendBuffer = 64 << 20
	// exactBatch is the most exact frames in one system call, since they share a
	// time of departure. If the call takes over slowCall, that is true only of the first.
	exactBatch = 8
	slowCall   = 100 * time.Microsecond
)

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	_      uint32
}

// sender holds frames until they are due and passes them to sendmmsg. It has a
// socket of its own, so that its frames need no offload header.
type sender struct {
	fd         int
	frameLimit int
	buffers    []byte
	queue      [queueSlots]packet.Packet
	// head and tail count the frames sent and queued.
	head, tail uint64
	messages   [port.Batch]message
	vectors    [port.Batch]unix.Iovec
	departures []packet.Departure
	// drops counts the frames that the kernel refused, and downDrops those of them
	// that found the interface down.
	drops, downDrops uint64
}

func (s *sender) open(index, frameLimit int) (err error) {
	if s.fd, err = packetSocket(); err != nil {
		return err
	}
	growBuffer(s.fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	s.frameLimit = frameLimit
	s.buffers = make([]byte, queueSlots*frameLimit)
	s.departures = make([]packet.Departure, 0, 8*queueSlots)
	for i := range s.messages {
		s.messages[i].header.Iov = &s.vectors[i]
		s.messages[i].header.SetIovlen(1)
	}
	return unix.Bind(s.fd, &unix.SockaddrLinklayer{Ifindex: index})
}

func (s *sender) room() int { return queueSlots - int(s.tail-s.head) }

func (s *sender) reserve(out []packet.Packet) int {
	if s.head == s.tail {
		s.head, s.tail = 0, 0 // Reuse the buffers that are in the cache.
	}
	n := min(len(out), s.room())
	for i := range n {
		start := int((s.tail+uint64(i))%queueSlots) * s.frameLimit
		out[i] = packet.Packet{Data: s.buffers[start : start+s.frameLimit : start+s.frameLimit]}
	}
	return n
}

func (s *sender) enqueue(out []packet.Packet) {
	for i := range out {
		s.queue[s.tail%queueSlots] = out[i]
		s.tail++
	}
}

// due returns when the first queued frame is to leave.
func (s *sender) due() units.Time {
	if s.head == s.tail {
		return units.Never
	}
	return s.queue[s.head%queueSlots].At
}

// flush sends every frame whose time has come.
func (s *sender) flush() error {
	for s.head != s.tail {
		now := monotonic()
		n := s.gather(now)
		if n == 0 {
			break
		}
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.messages[0])), uintptr(n), 0, 0, 0)
		switch errno {
		case 0:
			s.retire(int(sent), now)
		case unix.EINTR:
		case unix.EAGAIN, unix.ENOBUFS, unix.ENOMEM, unix.ENETDOWN, unix.EMSGSIZE, unix.EINVAL:
			s.dequeue(packet.Departure{At: now, Spoiled: true})
			if s.drops++; errno == unix.ENETDOWN {
				s.downDrops++
			}
		default:
			return fmt.Errorf("send: %w", errno)
		}
	}
	return nil
}

// gather points the messages at the frames that are due, and counts them.
func (s *sender) gather(now units.Time) int {
	n := 0
	for ; n < port.Batch && s.head+uint64(n) != s.tail; n++ {
		p := &s.queue[(s.head+uint64(n))%queueSlots]
		if p.At > now || p.Exact && n >= exactBatch {
			break
		}
		s.vectors[n].Base = unsafe.SliceData(p.Data)
		s.vectors[n].SetLen(len(p.Data))
	}
	return n
}

// retire takes n frames off the queue, whose system call began at the given time.
func (s *sender) retire(n int, began units.Time) {
	departure := packet.Departure{At: began}
	s.dequeue(departure)
	if next := &s.queue[s.head%queueSlots]; n > 1 && next.Exact {
		if ended := monotonic(); ended.Sub(began) > slowCall {
			departure = packet.Departure{At: ended, Spoiled: true}
		}
	}
	for range n - 1 {
		s.dequeue(departure)
	}
}

func (s *sender) dequeue(departure packet.Departure) {
	if departure.Tag = s.queue[s.head%queueSlots].Tag; departure.Tag != 0 && len(s.departures) < cap(s.departures) {
		s.departures = append(s.departures, departure)
	}
	s.head++
}

func (s *sender) report(left []packet.Departure) int {
	n := copy(left, s.departures)
	s.departures = s.departures[:copy(s.departures, s.departures[n:])]
	return n
}
