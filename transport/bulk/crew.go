package bulk

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/fault"
)

const (
	// crewSize is how many files are in hand at once in each stage of a transfer.
	crewSize = 16
	// taskMemory covers a task's reading of a file for its digest.
	taskMemory = 256 << 10
	// Each slow task raises a crew's strain by one, up to twice slowRun, and each
	// quick one lowers it by slowRun. From slowRun on, tasks run side by side.
	slowRun = 4
)

// A task is slow from these times on. Tests change them.
var (
	// slowTask is longer than a local disk takes over a small file, and shorter than two round trips to a file server.
	slowTask = 150 * time.Microsecond
	// slowStripedTask is about what a goroutine costs, since a striped transfer is meant to use several cores.
	slowStripedTask = 20 * time.Microsecond
)

// A crew does the disk calls for one file after another. While they are quick,
// it does them on the spot, since a goroutine would cost more than it saved.
// When they wait, as on NFS or Lustre, it works on several files at once.
// One goroutine gives it tasks.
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

// start runs a task alongside the caller, once there is a place for it.
func (c *crew) start(task func()) {
	<-c.places
	c.running.Go(func() {
		defer func() { c.places <- struct{}{} }()
		if err := fault.Run(func() error { c.timed(task); return nil }); err != nil {
			c.session.cancel(err)
		}
	})
}

// timed runs a task on the spot. Of two that end together, one may go uncounted.
func (c *crew) timed(task func()) {
	start, change := time.Now(), int32(1)
	if task(); time.Since(start) < c.slow {
		change = -slowRun
	}
	c.strain.Store(min(max(c.strain.Load()+change, 0), 2*slowRun))
}

func (c *crew) wait() { c.running.Wait() }
