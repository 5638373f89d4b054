package disk

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A Call describes one system call on the disk.
type Call struct {
	Op             string // such as "write" or "fsync"
	On             File   // the file, or the folder that holds the name
	Offset, Length int64  // of a write
}

// An Interceptor runs before a call. With a fault the call is not made, unless
// it is a close. done, if it is not nil, runs afterwards.
type Interceptor func(Call) (done func(), fault error)

// Seam lets a test fail any call, or see what a power cut would leave. Every
// call of this package passes through it. It is nil outside tests.
var Seam atomic.Pointer[Interceptor]

func (c Call) once(perform func() error) error {
	intercept := Seam.Load()
	if intercept == nil {
		return perform()
	}
	done, fault := (*intercept)(c)
	if done != nil {
		defer done()
	}
	if fault == nil || c.Op == "close" {
		return cmp.Or(fault, perform())
	}
	return fault
}

// retries of a passing error take about five seconds in all.
const retries = 100

// run makes the call, and repeats it after a passing error. Network and FUSE
// file systems return those from calls that never do so on a local disk.
func (c Call) run(perform func() error) error {
	for try := 0; ; try++ {
		err := c.once(perform)
		if !passing(err) || try == retries {
			return err
		}
		time.Sleep(time.Duration(try) * time.Millisecond)
	}
}

func passing(err error) bool {
	return err != nil && (errors.Is(err, unix.EINTR) || errors.Is(err, unix.EAGAIN))
}

func (f File) call(op string, perform func() error) error { return Call{Op: op, On: f}.run(perform) }

func (d Dir) call(op string, perform func() error) error { return File(d).call(op, perform) }

// Full reports whether err means that no more can be stored.
func Full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
