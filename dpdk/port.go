//go:build dpdk

package dpdk

/*
#cgo noescape bc_step
#cgo nocallback bc_step
#cgo noescape bc_wait
#cgo nocallback bc_wait
#include "shared.h"
*/
import "C"

import (
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/dpdk/internal/ring"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/units"
)

// Port is one queue of a DPDK device. It implements port.Port. The device's
// counters appear in the Info of its first queue, so that a sum over all is right.
type Port struct {
	device *device
	index  int
	local  netip.AddrPort
	lane   *C.struct_bc_lane
	// waiter is Go's memory, so Wake can touch it after Close.
	waiter *C.struct_bc_waiter
	// steps says that this goroutine runs the C steps.
	steps bool
	// software says that the device is virtual, so that its loops may be asleep.
	software bool
	// oneProc says that Go has only one processor.
	oneProc bool

	sender
	runs
	receiver
	nicClock

	closed bool
	// The counters as they stood at Close.
	final                     port.Info
	finalDrops                []drop
	finalFillers, finalPauses uint64
}

var _ port.Port = (*Port)(nil)

func cursors(c *C.struct_bc_cursors) *ring.Cursors { return (*ring.Cursors)(unsafe.Pointer(c)) }

func count(c *C.uint64_t) uint64 { return atomic.LoadUint64((*uint64)(unsafe.Pointer(c))) }

func newPort(d *device, index int, udpPort uint16) *Port {
	lane := C.bc_lane(d.engine, C.int(index))
	p := &Port{
		device: d, index: index, local: netip.AddrPortFrom(d.config.Address.Addr(), udpPort),
		lane: lane, waiter: new(C.struct_bc_waiter),
		steps: d.setup.Lcores == 0, software: d.Software(), oneProc: true,
	}
	p.spares = ring.NewConsumer(cursors(&lane.spare_ends), lane.spare[:])
	p.out = ring.NewProducer(cursors(&lane.out_ends), lane.out[:])
	p.in = ring.NewConsumer(cursors(&lane.in_ends), lane.in[:])
	p.marks = ring.NewConsumer(cursors(&lane.mark_ends), (*[C.BC_RING]burst.Mark)(unsafe.Pointer(&lane.marks))[:])
	p.wholeFrames = d.config.Raw && d.segments == nil
	p.initSender()
	p.initClock()
	return p
}

// MAC returns the device's Ethernet address.
func (p *Port) MAC() net.HardwareAddr {
	mac := p.device.mac
	return mac[:]
}

// LocalAddr returns the port's IP address and UDP port.
func (p *Port) LocalAddr() netip.AddrPort { return p.local }

// Notes lists what about the device will cost precision, for the user to read.
func (p *Port) Notes() []string { return p.device.plan.Notes }

// FillersReceived counts the fillers that have reached the device.
func (p *Port) FillersReceived() uint64 {
	if p.closed || p.index > 0 {
		return p.finalFillers
	}
	return count(&p.device.panel.fillers_received)
}

// PausesReceived counts the real flow-control frames that have reached the
// device. They are not delivered, and most NICs keep them to themselves.
func (p *Port) PausesReceived() uint64 {
	if p.closed || p.index > 0 {
		return p.finalPauses
	}
	return count(&p.device.panel.pauses_received)
}

// Info describes the port and gives its counters. Its Stamp is where most
// arrival times have come from so far.
func (p *Port) Info() port.Info {
	if p.closed {
		return p.final
	}
	d := p.device
	info := port.Info{
		IO: "dpdk", Pacing: d.plan.Pacing, Stamp: p.stampSource(), MTU: d.setup.MTU, MaxFrame: d.setup.SendRoom,
		LinkRate: d.plan.Rate, Lookahead: d.plan.Lookahead,
	}
	if p.index == 0 {
		info.Fillers, info.Underruns = count(&d.panel.fillers), count(&d.panel.underruns)
		// A virtual device's counters are in memory, and cheap enough to read now.
		if p.software && d.control.TryLock() {
			d.readCounters()
			d.control.Unlock()
		}
	}
	for _, drop := range p.drops() {
		switch drop.side {
		case sending:
			info.SendDrops += drop.count
		case receiving:
			info.ReceiveDrops += drop.count
		}
	}
	return info
}

// Now reads the calibrated TSC.
func (p *Port) Now() units.Time { return p.device.now() }

func (p *Port) step(receive bool) {
	if p.steps {
		C.bc_step(p.device.engine, p.lane, C.bool(receive))
	}
}

// Wait returns at until, or when there is something to do. On a virtual device
// it sleeps once traffic pauses; on a NIC it spins, to keep its stamps sharp.
func (p *Port) Wait(until units.Time) {
	// While the caller holds a queue's worth of arrivals, no more can come to end the wait.
	if p.closed || p.in.Held() >= p.device.setup.ReceiveDepth {
		return
	}
	// The program may have given Go more processors since, and a yield would then wake a thread.
	if p.oneProc = p.oneProc && runtime.GOMAXPROCS(0) == 1; p.oneProc {
		runtime.Gosched() // C would keep the only processor from other goroutines
	}
	w := p.waiter
	if p.busy || len(p.held) > 0 || p.readsClock {
		now := p.Now()
		if p.busy {
			w.last_busy, p.busy = C.int64_t(now), false
		}
		if len(p.held) > 0 {
			until = min(until, now.Add(time.Millisecond))
		}
		if p.readsClock {
			until = min(until, now.Add(readClockEvery))
		}
	}
	w.until, w.in_seen, w.marks_seen = C.int64_t(until), C.uint32_t(p.in.Position()), C.uint32_t(p.marks.Position())
	w.wants_room = C.bool(p.wantsRoom)
	w.room_at = C.uint32_t(p.out.Position(p.slotsToFree()))
	p.wantsRoom = false
	C.bc_wait(p.device.engine, p.lane, w)
}

// Wake ends the current Wait, or the next one.
func (p *Port) Wake() { wake(&p.waiter.bell) }

func wake(bell *C.uint32_t) {
	const futexWakePrivate = 1 | 128
	if atomic.SwapUint32(shared32(bell), C.BC_RUNG) == C.BC_SLEEPING {
		_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(bell)), futexWakePrivate, 1)
	}
}

// Close sends what is already due. The last of a device's queues stops it.
func (p *Port) Close() error {
	if p.closed {
		return nil
	}
	d := p.device
	if d.emulated == nil {
		p.flush()
	}
	// The lock keeps the last queue from freeing the device while this one reads it.
	eal.Lock()
	defer eal.Unlock()
	atomic.StoreInt64(shared64(&p.lane.idle_until), int64(units.Never))
	atomic.StoreUint32(shared32(&p.lane.closed), 1)
	if d.openPorts--; d.openPorts == 0 {
		d.stopWatching()
		C.bc_halt(d.engine)
	}
	d.control.Lock()
	d.readCounters()
	d.control.Unlock()
	p.final, p.finalDrops = p.Info(), p.drops()
	p.finalFillers, p.finalPauses, p.closed = p.FillersReceived(), p.PausesReceived(), true
	p.logDrops()
	if d.openPorts == 0 && !d.onCable {
		d.drain()
		d.stop()
		d.free()
	}
	return nil
}

// flush hands the device the frames that are due.
func (p *Port) flush() {
	now, due := p.Now(), p.out.Used()
	for due > p.out.Consumed() && units.Time(p.out.At(due-1).at) > now {
		due--
	}
	// A device that is stuck has its frames dropped sooner than this.
	for deadline := now.Add(2 * time.Second); p.out.Consumed() < due && p.Now() < deadline; runtime.Gosched() {
		p.step(false)
	}
}
