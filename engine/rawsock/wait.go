package rawsock

import (
	"fmt"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// shortSleep is the longest sleep that is hidden from Go's scheduler, whose
	// hand-over of the processor would cost more than the sleep saves.
	shortSleep = 2 * time.Millisecond
	// presenceCheck is how often an idle port looks whether its interface still exists.
	presenceCheck = time.Second
)

var epoch = time.Now()

func monotonic() units.Time { return units.Time(time.Since(epoch)) }

// clocks reads the port's clock and the wall clock together.
func clocks() (now units.Time, wall int64) {
	for {
		// time.Now reads one clock and then the other. Being descheduled in between
		// would shift a whole batch of stamps, so bracket it.
		before := monotonic()
		t := time.Now()
		if now = units.Time(t.Sub(epoch)); now.Sub(before) < 10*time.Microsecond {
			return now, t.UnixNano()
		}
	}
}

func (p *socketPort) Wait(until units.Time) {
	watched := [3]unix.PollFd{{Fd: int32(p.wakeFD), Events: unix.POLLIN}}
	ports, count := [2]*socketPort{p, p.twin}, 1
	for _, each := range ports {
		if each == nil {
			break
		}
		full := each.out.room() == 0
		if each.flush() != nil || each.in.ready() || each.in.holding() || full && each.out.room() > 0 {
			return
		}
		until = min(until, each.out.due())
		watched[count] = unix.PollFd{Fd: int32(each.in.fd), Events: unix.POLLIN}
		count++
	}

	woken := sleep(watched[:count], min(until.Sub(monotonic()), presenceCheck))
	if watched[0].Revents != 0 {
		var counter [8]byte
		_, _ = unix.Read(p.wakeFD, counter[:]) // It only resets the counter.
	}
	for i, each := range ports[:count-1] {
		if watched[i+1].Revents&unix.POLLERR != 0 || !woken && monotonic() < until {
			each.checkPresence()
		}
		_ = each.flush() // The next Poll returns the error.
	}
}

// sleep reports whether it ended for any reason but the time-out.
func sleep(watched []unix.PollFd, d time.Duration) bool {
	if d <= 0 {
		return true
	}
	timeout := unix.NsecToTimespec(int64(d))
	if d > shortSleep {
		n, _ := unix.Ppoll(watched, &timeout, nil) // An interruption is an early return.
		return n != 0
	}
	n, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&watched[0])), uintptr(len(watched)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	return n != 0
}

// checkPresence clears the error that a link flap leaves on the socket. A
// socket outlives a flap, but not the removal of its interface.
func (p *socketPort) checkPresence() {
	_, _ = unix.GetsockoptInt(p.in.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	address, err := unix.Getsockname(p.in.fd)
	if bound, ok := address.(*unix.SockaddrLinklayer); err == nil && ok && bound.Ifindex != p.index {
		p.broken = fmt.Errorf("interface %s was removed: %w", p.name, net.ErrClosed)
	}
}

func (p *socketPort) Wake() {
	p.wakeLock.Lock()
	defer p.wakeLock.Unlock()
	if p.wakeFD >= 0 {
		_, _ = unix.Write(p.wakeFD, []byte{1, 0, 0, 0, 0, 0, 0, 0}) // It fails only if already woken.
	}
}

// WaitsFor reports whether Wait also returns when frames reach other.
func (p *socketPort) WaitsFor(other port.Port) bool { return p.twin != nil && other == p.twin }
