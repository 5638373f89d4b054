package udp

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// imminent is too near an exact departure to turn to anything else.
	imminent = 8 * time.Microsecond
	// shortestSleep is what going to sleep and waking cost.
	shortestSleep = 5 * time.Microsecond
	// briefSleep covers the gaps of a steady flow, and is shorter than any time-out.
	briefSleep = 2 * batchTime
	// The bounds on how long before an exact departure the port wakes.
	minMargin, maxMargin = 20 * time.Microsecond, 200 * time.Microsecond
)

func (p *socketPort) Wait(until units.Time) { p.wait(until, true) }

// wait is ended by arrivals only if it is listening.
func (p *socketPort) wait(until units.Time, listening bool) {
	for !p.closed {
		present := now()
		release, exact := p.release()
		if p.blocked {
			release, exact = units.Never, false
		}
		if release <= present || exact && release <= present.Add(imminent) {
			for present < release {
				present = now()
			}
			p.flush(false)
			// Just after a send is the best moment for the caller's own work.
			if next, exact := p.release(); !exact || p.blocked || present >= until || next > now().Add(imminent) {
				return
			}
			continue
		}
		if present >= until || p.holdsArrivals() || p.sleeper.woken.Swap(false) {
			return
		}
		if p.pause(p.alarm(until, release, exact), present, listening) {
			return
		}
	}
}

// alarm returns when a wait must stop sleeping.
func (p *socketPort) alarm(until, release units.Time, exact bool) units.Time {
	switch {
	case exact:
		return min(until, release.Add(-p.sleeper.margin))
	case release.Sub(until) < lookahead:
		// One wake-up serves both: what the caller would send waits behind the queue anyway.
		return release
	default:
		return until
	}
}

// pause sleeps until alarm, or only looks if that is near, and reports whether
// the socket wants attention.
func (p *socketPort) pause(alarm, present units.Time, listening bool) bool {
	watch := &p.sleeper.watch
	watch[watchSocket] = unix.PollFd{Fd: int32(p.fd), Events: unix.POLLIN}
	if !listening {
		watch[watchSocket].Fd = -1
	}
	watch[watchRoom] = unix.PollFd{Fd: -1, Events: unix.POLLOUT}
	if p.blocked {
		watch[watchRoom].Fd = int32(p.sources[p.at(0).source].fd)
	}
	if alarm < present.Add(shortestSleep) {
		p.sleeper.look()
	} else {
		p.sleeper.sleep(alarm, alarm <= present.Add(briefSleep))
	}
	if watch[watchSocket].Revents&unix.POLLERR != 0 {
		p.readReports(p.fd)
		// An error that found no room in the queue is cleared only by asking.
		_, _ = unix.GetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	}
	if watch[watchRoom].Revents != 0 {
		p.readReports(int(watch[watchRoom].Fd))
		p.blocked = false
	}
	return watch[watchSocket].Revents&unix.POLLIN != 0
}

func (p *socketPort) Wake() { p.sleeper.wake() }

const (
	watchSocket = iota
	watchRoom
	watchTimer
	watchBell
	watched
)

// sleeper sleeps on a timerfd, which unlike a poll's own time-out has no slack.
type sleeper struct {
	watch [watched]unix.PollFd
	armed units.Time
	// margin follows the 90th percentile of how late the timer wakes us.
	margin time.Duration
	procs  int32 // GOMAXPROCS

	woken, asleep atomic.Bool
	// bellLock keeps Wake from writing to a descriptor that was closed and reused.
	bellLock sync.Mutex
	bell     int
}

func newSleeper() (*sleeper, error) {
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	bell, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		_ = unix.Close(timer)
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	s := &sleeper{bell: bell, margin: maxMargin / 2, procs: int32(runtime.GOMAXPROCS(0))}
	s.watch[watchTimer] = unix.PollFd{Fd: int32(timer), Events: unix.POLLIN}
	s.watch[watchBell] = unix.PollFd{Fd: int32(bell), Events: unix.POLLIN}
	return s, nil
}

// look polls the sockets without sleeping.
func (s *sleeper) look() {
	var zero unix.Timespec
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.watch)), watchTimer, uintptr(unsafe.Pointer(&zero)), 0, 0, 0)
}

func (s *sleeper) sleep(alarm units.Time, brief bool) {
	// Setting the timer is dear in a virtual machine, and one that rings early is harmless.
	if alarm < s.armed || s.armed <= now() {
		setting := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(alarm))}
		_ = unix.TimerfdSettime(int(s.watch[watchTimer].Fd), unix.TFD_TIMER_ABSTIME, &setting, nil)
		s.armed = alarm
	}
	s.watch[watchTimer].Revents, s.watch[watchBell].Revents = 0, 0
	s.asleep.Store(true)
	if !s.woken.Load() {
		s.block(brief)
	}
	s.asleep.Store(false)
	if s.watch[watchBell].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(int(s.watch[watchBell].Fd), count[:])
	}
	if s.watch[watchTimer].Revents != 0 {
		s.learn(now().Sub(s.armed))
		s.armed = 0
	}
}

// keptProcs counts the sleepers that the Go scheduler takes to be running.
var keptProcs atomic.Int32

// block polls with no time-out. Telling the Go scheduler wakes its monitor thread,
// which then costs more than a slow flow does. So a brief sleep keeps its
// processor, as long as that leaves one for other goroutines.
func (s *sleeper) block(brief bool) {
	if brief {
		kept := keptProcs.Add(1) < s.procs
		if kept {
			_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.watch)), watched, 0, 0, 0, 0)
		}
		if keptProcs.Add(-1); kept {
			return
		}
	}
	_, _ = unix.Ppoll(s.watch[:], nil, nil)
}

func (s *sleeper) learn(late time.Duration) {
	const step = 200 * time.Nanosecond
	if late+imminent > s.margin {
		s.margin = min(s.margin+9*step, maxMargin)
	} else {
		s.margin = max(s.margin-step, minMargin)
	}
}

func (s *sleeper) wake() {
	if s.woken.Swap(true) || !s.asleep.Load() {
		return
	}
	s.bellLock.Lock()
	defer s.bellLock.Unlock()
	if s.bell >= 0 {
		var one [8]byte
		binary.NativeEndian.PutUint64(one[:], 1)
		_, _ = unix.Write(s.bell, one[:])
	}
}

func (s *sleeper) close() {
	s.bellLock.Lock()
	defer s.bellLock.Unlock()
	_ = unix.Close(s.bell)
	_ = unix.Close(int(s.watch[watchTimer].Fd))
	s.bell = -1
}
