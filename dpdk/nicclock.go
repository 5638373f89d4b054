//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/clock"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const readClockEvery = 10 * time.Millisecond

// nicClock relates a queue's times to its NIC's clock. Each queue has a fit of
// its own, so that they share nothing.
type nicClock struct {
	stamps                   clock.Stamps
	readsClock, sendsOnStamp bool
	lastRead                 units.Time
	// These count arrivals: all of them, and those whose stamp was believed.
	arrived, believed uint64
}

func (p *Port) initClock() {
	d := p.device
	p.sendsOnStamp = d.plan.Pacing == nic.OnStamp
	p.readsClock = d.link.HasClock && (d.setup.ReceiveStamps || p.sendsOnStamp)
	// A departure time cannot be put in ticks until there is a fit.
	for tries := 0; p.readsClock && !p.stamps.Clock.Ready() && tries < 50; tries++ {
		p.readClock()
		d.sleep(readClockEvery)
	}
}

func (p *Port) readClock() {
	d, now := p.device, p.Now()
	if now.Sub(p.lastRead) < readClockEvery || !d.control.TryLock() {
		return
	}
	defer d.control.Unlock()
	if p.lastRead = now; d.offline {
		return
	}
	if ticks := uint64(C.bc_device_clock(d.engine)); ticks != 0 {
		p.stamps.Clock.Observe(ticks, p.Now())
	}
}

// useStamp replaces an arrival's poll time with the NIC's stamp, if they agree.
func (p *Port) useStamp(arrival *packet.Packet, slot *C.struct_bc_in) {
	if p.device.onCable {
		arrival.At, arrival.Stamp = units.Time(slot.ticks), packet.StampEmulated
		return
	}
	waited := time.Duration(slot.max_wait) * time.Microsecond
	if slot.max_wait == math.MaxUint16 { // which means that long or longer
		waited = time.Second
	}
	if at, believed := p.stamps.Time(uint64(slot.ticks), arrival.At.Add(-waited), arrival.At); believed {
		arrival.At, arrival.Stamp = at, packet.StampNIC
		p.believed++
	}
}

// stampSource names where most arrival times have come from or, before any
// has, where they are expected from.
func (p *Port) stampSource() packet.Stamp {
	d := p.device
	switch {
	case d.onCable:
		return packet.StampEmulated
	case 2*p.believed > p.arrived, p.arrived == 0 && d.setup.ReceiveStamps && d.OwnClock() && p.stamps.Clock.Ready():
		return packet.StampNIC
	}
	return packet.StampTSC
}

func (p *Port) ticksAt(at units.Time) uint64 {
	if p.device.onCable {
		return uint64(at)
	}
	return p.stamps.Clock.Ticks(at)
}
