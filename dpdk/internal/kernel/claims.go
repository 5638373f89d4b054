package kernel

import (
	"fmt"
	"io"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// Claims keeps two ports or processes from using one CPU or NIC. A claim is a
// lock on one byte of /dev/null: every user and network namespace of a host
// shares that file, and the kernel frees the lock however the process ends.
type Claims struct{ file *os.File }

// The bytes are far from where other programs would lock.
const firstCPUByte, firstNICByte = 0xbc << 48, 0xbd << 48

// ClaimCPU takes a CPU, unless it is taken or this process may not run on it.
func (c *Claims) ClaimCPU(cpu int) bool { return mayRunOn(cpu) && c.lock(firstCPUByte+int64(cpu)) }

// ClaimNIC takes the NIC at a full PCI address, unless it is taken.
func (c *Claims) ClaimNIC(address string) bool {
	var domain, bus, slot, function int64
	_, _ = fmt.Sscanf(address, "%x:%x:%x.%x", &domain, &bus, &slot, &function) // it is from sysfs
	return c.lock(firstNICByte + domain<<16 + bus<<8 + slot<<3 + function)
}

func (c *Claims) lock(offset int64) bool {
	if c.file == nil {
		file, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
		if err != nil {
			return true // without locks, nothing is known to be taken
		}
		c.file = file
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: offset, Len: 1}
	return unix.FcntlFlock(c.file.Fd(), unix.F_OFD_SETLK, &lock) != unix.EAGAIN
}

// Release gives everything back.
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
