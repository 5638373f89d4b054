package bulk

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
)

const (
	// crewSize is the most files that each stage of a transfer works on at once.
	crewSize = 16
	// taskMemory is the buffer that a task needs to hash a file.
	taskMemory = 256 << 10
	// A crew's strain counts recent slow tasks. Each slow one adds 1, up to twice slowRun, and
	// each quick one subtracts slowRun. At slowRun or above, tasks run concurrently.
	slowRun = 4
)

// A task is slow from these times on. Tests change them.
var (
	// slowTask is longer than a local disk takes for a small file, and shorter than two round
	// trips to a file server.
	slowTask = 150 * time.Microsecond
	// slowStripedTask is about what a goroutine costs, since a striped transfer is meant to use several cores.
	slowStripedTask = 20 * time.Microsecond
)

// A crew is an adaptive worker pool for the disk calls of one stage. While tasks are quick, it
// runs them in the caller, since a goroutine would cost more than it saved. When they block,
// as on NFS or Lustre, it runs several at once. Only one goroutine may give it tasks.
type crew struct {
	session *session
	places  chan struct{} // a token for each task that may start
	wide    bool
	slow    time.Duration
	strain  atomic.Int32
	running sync.WaitGroup
}

func newCrew(s *session) *crew {
	c := &crew{session: s, places: make(chan struct{}, crewSize), slow: slowTask}
	if s.lanes > 1 {
		c.slow = slowStripedTask
	}
	c.places <- struct{}{}
	return c
}

// wanted reports whether tasks should now run side by side.
func (c *crew) wanted() bool {
	if c.strain.Load() < slowRun && c.slow > 0 {
		return false
	}
	if !c.wide && c.session.memory.reserve((crewSize-1)*taskMemory) {
		for range crewSize - 1 {
			c.places <- struct{}{}
		}
		c.wide = true
	}
	return c.wide
}

// do runs a task in whichever way is quicker.
func (c *crew) do(task func()) {
	if c.wanted() {
		c.start(task)
	} else {
		c.timed(task)
	}
}

// start runs a task in a new goroutine, once the pool has room.
func (c *crew) start(task func()) {
	<-c.places
	c.running.Go(func() {
		defer func() { c.places <- struct{}{} }()
		if err := fault.Run(func() error { c.timed(task); return nil }); err != nil {
			c.session.cancel(err)
		}
	})
}

// timed runs a task in the caller and updates the strain. Concurrent updates may lose one,
// which is harmless.
func (c *crew) timed(task func()) {
	start, change := time.Now(), int32(1)
	if task(); time.Since(start) < c.slow {
		change = -slowRun
	}
	c.strain.Store(min(max(c.strain.Load()+change, 0), 2*slowRun))
}

func (c *crew) wait() { c.running.Wait() }
