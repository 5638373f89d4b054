//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/internal/units"
)

// How long to wait when Config.LinkWait does not say.
const (
	// Spanning tree blocks a new link for 30 s, and on a direct cable the link
	// rises only when somebody starts the other end.
	nicWait = time.Minute
	// A virtual port's peer is on this host: either it answers, or it is about to start.
	answerWait, clientWait = 3 * time.Second, 10 * time.Second

	// A wait is announced once it has lasted this long.
	quietWait = time.Second
	waitHint  = "--link-wait allows longer"
)

// waitFor returns how long to wait, given what suits a virtual port.
func (d *device) waitFor(virtual time.Duration) time.Duration {
	if d.Software() {
		return cmp.Or(d.config.LinkWait, virtual)
	}
	return cmp.Or(d.config.LinkWait, nicWait)
}

// await calls done until it is true or the limit has passed, and tells the user
// what it is waiting for. Only the end of ctx is an error.
func (d *device) await(ctx context.Context, limit time.Duration, what string, done func() bool) (bool, error) {
	began, told := time.Now(), false
	for !done() {
		switch waited := time.Since(began); {
		case ctx.Err() != nil:
			return false, context.Cause(ctx)
		case waited >= limit:
			return false, nil
		case waited < quietWait || told:
		case limit == Forever:
			d.logf("%s: waiting for %s", d.Name, what)
			told = true
		default:
			d.logf("%s: waiting up to %v for %s", d.Name, limit, what)
			told = true
		}
	}
	return true, nil
}

// orPause makes a check fit for await, by pausing after each failure for longer.
func orPause(check func() bool) func() bool {
	pause := time.Millisecond
	return func() bool {
		if check() {
			return true
		}
		time.Sleep(pause)
		pause = min(2*pause, 50*time.Millisecond)
		return false
	}
}

// awaitLink waits for a NIC's link or a virtual port's peer, and then reads
// what shows only on a running device.
func (d *device) awaitLink(ctx context.Context) error {
	var err error
	switch {
	case d.isMemifClient():
		err = d.awaitServer(ctx)
		d.link.Up = err == nil
	case d.Software() && !d.config.AwaitLink:
		d.link.Up = d.hasLink()
	default:
		limit, what, advice := d.waitFor(clientWait), "the link", "check the cable and the other end"
		if d.Args.Is("memif") {
			what, advice = "a memif client", "start the end with role=client"
		}
		var up bool
		up, err = d.await(ctx, limit, what, orPause(func() bool {
			if d.ensureRunning(time.Now()) {
				d.link.Up, d.link.Rate = d.readLink()
			}
			return d.link.Up
		}))
		if !up && err == nil {
			err = fmt.Errorf("%s: no link after %v; %s (%s)", d.Name, limit, advice, waitHint)
		}
	}
	if err != nil {
		return err
	}
	C.bc_set_link(d.engine, C.BC_LINK_UP)
	var s C.struct_bc_status
	C.bc_device_status(d.engine, &s)
	d.link.SendsPause, d.link.ObeysPause = bool(s.sends_pause), bool(s.obeys_pause)
	d.link.HasClock, d.link.HasDescriptorStatus = bool(s.has_clock), bool(s.has_descriptor_status)
	return nil
}

func (d *device) awaitServer(ctx context.Context) error {
	socket, limit, answered := cmp.Or(d.Args.Option("socket"), "the default socket"), d.waitFor(answerWait), false
	up, err := d.await(ctx, limit, "a memif server on "+socket, orPause(func() (up bool) {
		answered, up = d.connect()
		return up
	}))
	switch {
	case up || err != nil:
		return err
	case answered:
		return fmt.Errorf("%s: the memif server on %s refuses us: it has a client already, or another id or secret", d.Name, socket)
	}
	return fmt.Errorf("%s: no memif server answers on %s within %v; start the end with role=server first (%s)", d.Name, socket, limit, waitHint)
}

// connect starts a stopped memif client. A server turns away one that has more
// queues than it has, and does not say how many that is.
func (d *device) connect() (answered, up bool) {
	answered, up = d.connectWith(false)
	if answered && !up && d.setup.OwnQueues {
		return d.connectWith(true)
	}
	return answered, up
}

// connectWith tries once, as the driver does. That fails if the server is
// absent, is still starting, or has yet to see its last client go.
func (d *device) connectWith(oneQueue bool) (answered, up bool) {
	defer takeLog()
	if d.oneQueue != oneQueue {
		d.oneQueue = oneQueue
		if setup := d.cSetup(); C.bc_device_configure(d.engine, &setup) != 0 {
			return false, false
		}
	}
	if C.bc_device_start(d.engine) != 0 {
		return false, false
	}
	linked := orPause(d.hasLink)
	for began := time.Now(); time.Since(began) < 250*time.Millisecond; {
		if linked() {
			kernel.Populate("memfd:memif_region")
			mac := d.mac
			C.bc_announce_queues(d.engine, (*C.uint8_t)(&mac[0]))
			return true, true
		}
	}
	C.bc_device_stop(d.engine)
	return true, false
}

func (d *device) readLink() (up bool, rate units.Rate) {
	var megabits C.uint32_t
	up = bool(C.bc_device_link(d.engine, &megabits))
	if d.Args.Is("af_packet") { // whose driver calls any started port up
		up = up && kernel.Running(d.Args.Option("iface"))
	}
	return up, units.Rate(megabits) * units.Mbps
}

func (d *device) hasLink() bool {
	up, _ := d.readLink()
	return up
}
