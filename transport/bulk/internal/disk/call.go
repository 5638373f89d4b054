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

// An Interceptor runs before a call. If it returns a fault, the call fails with that and is
// not made; only a close is still made, to avoid a leak. done, if it is not nil, runs after
// the call.
type Interceptor func(Call) (done func(), fault error)

// Seam is the hook for fault injection: a test can fail any call of this package, or record
// what a power cut would leave. It is nil outside tests.
var Seam atomic.Pointer[Interceptor]

// once makes the call through the Seam, and never retries.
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

// retries bounds the attempts after a transient error, to about five seconds in all.
const retries = 100

// run makes the call, and retries after EINTR or EAGAIN. Network and FUSE file systems return
// those from calls that never do so on a local disk.
func (c Call) run(perform func() error) error {
	for try := 0; ; try++ {
		err := c.once(perform)
		if !transient(err) || try == retries {
			return err
		}
		time.Sleep(time.Duration(try) * time.Millisecond)
	}
}

func transient(err error) bool {
	return err != nil && (errors.Is(err, unix.EINTR) || errors.Is(err, unix.EAGAIN))
}

func (f File) call(op string, perform func() error) error { return Call{Op: op, On: f}.run(perform) }

func (d Dir) call(op string, perform func() error) error { return File(d).call(op, perform) }

// Full reports whether err means a full disk or an exceeded quota.
func Full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
