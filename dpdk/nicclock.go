//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"math"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/dpdk/internal/clock"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const tendEvery = 10 * time.Millisecond

// nicClock keeps a queue in step with its NIC's clocks. Each queue has a fit
// of its own, so that they share nothing.
type nicClock struct {
	fit   clock.Fit
	servo clock.Servo
	// tended says that there is a clock to read or a byte clock to trim.
	tended, readsClock, sendsOnStamp bool
	lastTended                       units.Time
}

func (p *Port) initClock() {
	d := p.device
	p.sendsOnStamp = d.plan.Pacing == nic.OnStamp
	p.readsClock = d.link.HasClock && (d.setup.ReceiveStamps || p.sendsOnStamp)
	p.tended = p.readsClock || d.plan.FollowDevice && p.index == 0
	// A departure time cannot be put in ticks until there is a fit.
	for tries := 0; p.readsClock && !p.fit.Ready() && tries < 50; tries++ {
		p.tend()
		time.Sleep(tendEvery)
	}
}

func (p *Port) tend() {
	d, now := p.device, p.Now()
	interval := now.Sub(p.lastTended)
	if interval < tendEvery {
		return
	}
	p.lastTended = now
	if p.readsClock {
		ticks := uint64(C.bc_device_clock(d.engine))
		p.fit.Observe(ticks, p.Now())
	}
	if d.plan.FollowDevice && p.index == 0 {
		if lag := atomic.SwapInt64((*int64)(unsafe.Pointer(&d.panel.least_lag)), math.MaxInt64); lag != math.MaxInt64 {
			trim := p.servo.Trim(time.Duration(lag), interval)
			atomic.StoreInt64((*int64)(unsafe.Pointer(&d.panel.trim)), int64(trim*1e9))
		}
	}
}

// useStamp replaces an arrival's TSC time with the NIC's, once that can be read.
func (p *Port) useStamp(arrival *packet.Packet, ticks uint64) {
	if p.device.cable != nil {
		arrival.At, arrival.Stamp = units.Time(ticks), packet.StampEmulated
		return
	}
	if !p.readsClock { // as on ice: the arrivals themselves are the readings
		p.fit.Observe(ticks, arrival.At)
	}
	if p.fit.Ready() {
		arrival.At, arrival.Stamp = p.fit.Time(ticks), packet.StampNIC
	}
}

func (p *Port) ticksAt(at units.Time) uint64 {
	if p.device.cable != nil {
		return uint64(at)
	}
	return p.fit.Ticks(at)
}
