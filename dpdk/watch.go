//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/nic"
)

const (
	watchEvery    = 10 * time.Millisecond
	linkEvery     = 50 * time.Millisecond
	countersEvery = 250 * time.Millisecond
	restartEvery  = 250 * time.Millisecond
)

// watcher is a device's own goroutine. It makes the driver calls that can block,
// as on a virtual function they are messages to the host, so that no worker has
// to. It follows the NIC's pace, notices a lost link, and restarts the device.
type watcher struct {
	quit, done chan struct{}
	// lostAt is when the link went down, or zero while it is up.
	lostAt time.Time
	// offline says that the device is stopped, and waits to be restarted.
	offline                             bool
	nextLink, nextCounters, nextRestart time.Time
}

func shared32(c *C.uint32_t) *uint32 { return (*uint32)(unsafe.Pointer(c)) }

func shared64(c *C.int64_t) *int64 { return (*int64)(unsafe.Pointer(c)) }

func (d *device) startWatching() {
	d.quit, d.done = make(chan struct{}), make(chan struct{})
	period := linkEvery
	if d.plan.Follow != nic.NoProgress || d.Args.Is("memif") {
		period = watchEvery
	}
	go func() {
		defer close(d.done)
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for {
			select {
			case <-d.quit:
				return
			case <-ticker.C:
				d.watch(time.Now())
			}
		}
	}()
}

func (d *device) stopWatching() {
	if d.quit != nil {
		close(d.quit)
		<-d.done
		d.quit = nil
	}
}

// due reports whether the time has come, and if so sets the next.
func due(next *time.Time, now time.Time, period time.Duration) bool {
	if now.Before(*next) {
		return false
	}
	*next = now.Add(period - watchEvery/2)
	return true
}

func (d *device) watch(now time.Time) {
	d.control.Lock()
	defer d.control.Unlock()
	if !d.ensureRunning(now) {
		return
	}
	if d.Args.Is("memif") || due(&d.nextLink, now, linkEvery) {
		d.checkLink(now)
	}
	if !d.offline {
		d.follow()
	}
	if due(&d.nextCounters, now, countersEvery) {
		d.readCounters()
	}
}

// ensureRunning restarts the device if it needs that, and reports whether it runs.
func (d *device) ensureRunning(now time.Time) bool {
	if !d.Software() {
		C.bc_eal_run_timers() // ena learns of a reset only from a timer of its own
	}
	if atomic.SwapUint32(shared32(&d.panel.needs_reset), 0) != 0 {
		d.logf("%s was reset by its host; restarting it", d.Name)
		d.goOffline(now)
	}
	if d.offline && due(&d.nextRestart, now, restartEvery) && d.restart() {
		d.offline = false
		C.bc_set_link(d.engine, C.BC_LINK_DOWN)
	}
	return !d.offline
}

func (d *device) checkLink(now time.Time) {
	up, rate := d.readLink()
	// A memif server that waits for no client in particular sees them come and go.
	quiet := d.Args.Serves() && !d.config.AwaitLink
	switch {
	case up == d.link.Up:
	case up:
		d.link.Up = true
		C.bc_set_link(d.engine, C.BC_LINK_UP)
		if !quiet && !d.lostAt.IsZero() {
			d.logf("%s: the link is up again after %v", d.Name, now.Sub(d.lostAt).Round(linkEvery))
		}
		if d.OwnsWire() && rate != d.link.Rate {
			d.logf("%s now runs at %v, not %v, so its gaps are wrong until byteclock is restarted", d.Name, rate, d.link.Rate)
		}
	case d.isMemifClient() && d.Completed.ZeroCopy(): // the driver never gives back the buffers in its rings
		d.loseLink(now, C.BC_LINK_DOWN)
		d.logf("%s: the memif server has gone, and a zero-copy client cannot reconnect", d.Name)
	case d.isMemifClient():
		d.goOffline(now)
		d.logf("%s: the link is down, as the memif server has gone; waiting for it", d.Name)
	default:
		d.loseLink(now, C.BC_LINK_DOWN)
		if !quiet {
			d.logf("%s: the link is down; what is sent until it returns is lost", d.Name)
		}
	}
}

func (d *device) loseLink(now time.Time, state C.uint32_t) {
	if d.link.Up {
		d.link.Up, d.lostAt = false, now
	}
	if d.neighbours != nil && d.Args.Is("memif") { // each run of the peer makes up a MAC address
		d.neighbours.Forget()
	}
	C.bc_set_link(d.engine, state)
}

func (d *device) goOffline(now time.Time) {
	d.loseLink(now, C.BC_OFFLINE)
	d.offline = true
}

// restart tries once to bring an offline device back. A virtual function's host
// may need several seconds before it is ready.
func (d *device) restart() bool {
	if d.isMemifClient() {
		C.bc_device_stop(d.engine)
		_, up := d.connect()
		return up
	}
	mac := d.mac
	if C.bc_device_reset(d.engine, (*C.uint8_t)(&mac[0])) != 0 || d.start() != nil {
		return false
	}
	d.openFilters()
	return true
}

// LinkUp reports whether the device had a link when it was last looked at,
// which is about every 50 ms. It is true until a link that was up has been lost.
func (p *Port) LinkUp() bool {
	return !p.closed && atomic.LoadUint32(shared32(&p.device.panel.link)) == C.BC_LINK_UP
}
