// Package realtime lets a forwarding loop wake on time without spinning. It changes
// only the scheduling of this process's own threads.
package realtime

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Prioritize gives the whole process the lowest real-time priority, so that it
// runs as soon as it wakes. It takes every thread because Go moves a goroutine
// between them. It needs CAP_SYS_NICE.
func Prioritize() error {
	threads, err := os.ReadDir("/proc/self/task")
	if err != nil {
		return fmt.Errorf("list threads: %w", err)
	}
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		if err == nil {
			err = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}, 0)
		}
		if err != nil {
			return fmt.Errorf("take real-time priority: %w", err)
		}
	}
	return nil
}

// Sharpen is the next best thing: it removes the 50 µs of slack from the calling
// goroutine's timers, by keeping it on a thread that has none until it ends.
func Sharpen() {
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // Without it timers are only coarser.
}

// Hasten keeps the calling goroutine, until it ends, on a thread with the
// shortest time slice. From Linux 6.12 such a thread runs soon after it wakes,
// and gets no more of the processor for it, so this needs no privilege.
func Hasten() {
	runtime.LockOSThread()
	if attr, err := unix.SchedGetAttr(0, 0); err == nil && attr.Policy == unix.SCHED_NORMAL {
		attr.Runtime = uint64(100 * time.Microsecond)
		_ = unix.SchedSetAttr(0, attr, 0) // Without it wake-ups are only later.
	}
}

// Nap sleeps for a fraction of a millisecond, which time.Sleep rounds up. It
// keeps the processor from other goroutines meanwhile, and may return early.
func Nap(d time.Duration) {
	if d > 0 {
		timeout := unix.NsecToTimespec(int64(d))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&timeout)), 0, 0)
	}
}
