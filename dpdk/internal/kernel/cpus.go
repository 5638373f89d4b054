package kernel

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const maxCPUs = 1024

// AllowedCPUs lists the CPUs on which the kernel runs this process.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(os.Getpid(), &set) // which leaves the set empty
	for cpu := range maxCPUs {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// IsolatedCPUs lists the CPUs of isolcpus that are meant for this process. No
// process runs on them by default. But one that was confined, as by taskset,
// gets only those within its bounds.
func IsolatedCPUs() []int {
	isolated, allowed := readCPUs("cpu/isolated"), AllowedCPUs()
	confined := slices.ContainsFunc(readCPUs("cpu/online"), func(cpu int) bool {
		return !slices.Contains(allowed, cpu) && !slices.Contains(isolated, cpu)
	})
	return slices.DeleteFunc(isolated, func(cpu int) bool { return confined && !slices.Contains(allowed, cpu) })
}

// NodeCPUs lists the CPUs of a NUMA node.
func NodeCPUs(node int) []int { return readCPUs(fmt.Sprintf("node/node%d/cpulist", node)) }

// readCPUs reads a list such as "2,4-7".
func readCPUs(name string) (cpus []int) {
	text, _ := os.ReadFile("/sys/devices/system/" + name)
	for span := range strings.SplitSeq(string(text), ",") {
		var first, last int
		n, _ := fmt.Sscanf(span, "%d-%d", &first, &last)
		for cpu := first; n > 0 && cpu <= max(first, last); cpu++ {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// Claims keeps other ports off the CPUs that one port's loops run on. A claim is
// a lock on one byte of /dev/null: every user and namespace of a host shares
// that file, and the kernel frees the lock however the process ends.
type Claims struct{ file *os.File }

// Claim takes a CPU, unless it is taken or this process may not run on it.
func (c *Claims) Claim(cpu int) bool {
	const firstByte = 0x62797465 // far from where other programs would lock
	if !mayRunOn(cpu) {
		return false
	}
	if c.file == nil {
		file, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
		if err != nil {
			return true // without locks, nothing is known to be taken
		}
		c.file = file
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: firstByte + int64(cpu), Len: 1}
	return unix.FcntlFlock(c.file.Fd(), unix.F_OFD_SETLK, &lock) != unix.EAGAIN
}

// Release gives all the CPUs back.
func (c *Claims) Release() {
	if c.file != nil {
		_ = c.file.Close()
		c.file = nil
	}
}

// mayRunOn tries, since a cgroup can forbid a CPU that sysfs lists.
func mayRunOn(cpu int) bool {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var usual, only unix.CPUSet
	only.Set(cpu)
	if unix.SchedGetaffinity(0, &usual) != nil || unix.SchedSetaffinity(0, &only) != nil {
		return false
	}
	return unix.SchedSetaffinity(0, &usual) == nil
}
