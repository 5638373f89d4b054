//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"
)

// tally turns one of the device's counters, which may not start at zero and
// starts over after a reset, into a count since the port opened.
type tally struct {
	last  uint64
	total atomic.Uint64
}

func (t *tally) update(reading C.uint64_t) {
	if uint64(reading) < t.last {
		t.last = 0
	}
	t.total.Add(uint64(reading) - t.last)
	t.last = uint64(reading)
}

// deviceDrops are the drops that the device counts.
type deviceDrops struct{ sendErrors, missed, damaged, noBuffer tally }

// readCounters needs the control lock.
func (d *device) readCounters() {
	var c C.struct_bc_counters
	// A memif drops nothing, and its counters go away with its peer.
	if d.offline || d.Args.Is("memif") || C.bc_device_counters(d.engine, &c) != 0 {
		return
	}
	d.sendErrors.update(c.send_errors)
	d.missed.update(c.missed)
	d.damaged.update(c.damaged)
	d.noBuffer.update(c.no_buffer)
}

func (d *device) zeroCounters() {
	d.readCounters()
	for _, t := range []*tally{&d.sendErrors, &d.missed, &d.damaged, &d.noBuffer} {
		t.total.Store(0)
	}
}

// side says which of port.Info's sums a cause is part of.
type side int

const (
	neither side = iota // the fault is outside this host, or is not counted in frames
	sending
	receiving
)

type drop struct {
	cause string
	side  side
	count uint64
	// meaning follows the count in a message.
	meaning string
}

// drops lists a queue's own cause first, and then those of the whole device.
func (p *Port) drops() []drop {
	d := p.device
	all := []drop{
		{"unsendable", sending, p.unsendable, "too large to send, or with no next hop"},
		{"link_down", sending, count(&d.panel.link_down_drops), "sent while the link was down"},
		{"device_stuck", sending, count(&d.panel.stuck_drops), "that the device did not take within 0.5 s"},
		{"send_error", sending, d.sendErrors.total.Load(), "that the device failed to send"},
		{"queue_full", receiving, count(&d.panel.full_drops), "for a worker that had fallen behind"},
		{"missed", receiving, d.missed.total.Load(), "for which the device had no room (try --lcores 2)"},
		{"too_long", receiving, count(&d.panel.too_long_drops), "longer than a buffer (raise --mtu)"},
		{"bad_checksum", neither, count(&d.panel.checksum_drops), "with a bad checksum or length"},
		{"damaged", neither, d.damaged.total.Load(), "damaged on the wire or above the MTU"},
		{"no_buffer", neither, d.noBuffer.total.Load(), "times that the driver found no free buffer"},
	}
	if p.index > 0 {
		return all[:1]
	}
	return all
}

// Drops counts what the port has dropped, by cause. "unsendable", "link_down",
// "device_stuck" and "send_error" make up Info's SendDrops; "queue_full",
// "missed" and "too_long" its ReceiveDrops. "bad_checksum" and "damaged" were
// spoilt before they arrived, and "no_buffer" counts tries, not frames.
//
// Info has the device's own counts as of the last 250 ms. Drops reads them
// afresh, which can take milliseconds.
func (p *Port) Drops() map[string]uint64 {
	drops := p.finalDrops
	if d := p.device; !p.closed {
		d.control.Lock()
		d.readCounters()
		d.control.Unlock()
		drops = p.drops()
	}
	counts := map[string]uint64{}
	for _, drop := range drops {
		counts[drop.cause] = drop.count
	}
	return counts
}

func (p *Port) logDrops() {
	var parts []string
	for _, drop := range p.finalDrops {
		if drop.count > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", drop.count, drop.meaning))
		}
	}
	if len(parts) > 0 {
		p.device.logf("%s dropped frames: %s", p.device.Name, strings.Join(parts, "; "))
	}
}

// drain waits for the frames that the device still holds, as stopping it loses them.
func (d *device) drain() {
	switch {
	case d.offline || !d.hasLink():
	case d.Args.Is("memif"): // whose peer loses what it has not read
		time.Sleep(40 * time.Millisecond)
	case d.Software():
		time.Sleep(2 * d.plan.Lead)
	default:
		// Some drivers count a frame when it is queued, so the count must also stand still for a while.
		const quiet, longest = 100 * time.Millisecond, 2 * time.Second
		var last, now C.struct_bc_counters
		for began := time.Now(); time.Since(began) < longest; last = now {
			C.bc_device_counters(d.engine, &now)
			if now.sent_frames == last.sent_frames && time.Since(began) >= quiet {
				return
			}
			time.Sleep(quiet)
		}
	}
}
