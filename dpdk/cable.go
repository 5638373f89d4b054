//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"cmp"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Cable is two net_ring devices joined back to back, on a clock that the caller
// moves. It lets a program play the wire behind a real port. One goroutine
// drives both ends, and their Wait never blocks.
type Cable struct {
	// Host behaves as it would on a NIC: it feeds frames and fillers a little
	// ahead of the clock, and takes its arrival times from the device.
	Host *Port
	// Wire is a raw port. It receives all that Host sends, fillers included,
	// and the At of each frame that it sends becomes Host's arrival stamp.
	Wire *Port

	*emulatedTime
}

// NewCable makes a cable whose clock reads zero. config describes Host, and
// needs a LinkRate; its Device, Queues, Lcores and Timestamps are ignored. The caller must
// poll Host each time the clock has moved by tick, or the link underruns.
func NewCable(config Config, tick time.Duration) (*Cable, error) {
	config.Queues, config.Lcores, config.Timestamps = 1, 0, nic.Auto
	config.EAL = cmp.Or(config.EAL, "--no-pci --no-huge -m 256")
	if err := config.validate(); err != nil {
		return nil, err
	}
	eal.Lock()
	defer eal.Unlock()
	if err := startEAL(config); err != nil {
		return nil, err
	}
	var ids [2]C.uint16_t
	if code := C.bc_eal_cable(&ids[0]); code != 0 {
		return nil, failure("make a net_ring pair", code)
	}
	c := &Cable{emulatedTime: new(emulatedTime)}
	var err error
	if c.Host, err = c.open(ids[0], config, tick); err != nil {
		return nil, err
	}
	c.Wire, err = c.open(ids[1], Config{MTU: config.MTU, Raw: true, KeepFillers: true, Pacing: nic.OnStamp}, 0)
	if err != nil {
		c.Host.device.stop()
		c.Host.device.free()
		return nil, err
	}
	return c, nil
}

func (c *Cable) open(id C.uint16_t, config Config, tick time.Duration) (*Port, error) {
	f, err := describe(id)
	if err != nil {
		return nil, err
	}
	// net_ring gives every device the same address.
	f.mac = [6]byte{0x02, 0, 0, 0, 0, byte(id)}
	f.ReceiveStamps, f.SendOnStamp = true, config.Pacing == nic.OnStamp
	d := &device{found: f, config: config, emulated: c.emulatedTime, onCable: true}
	if d.setup, err = d.Setup(d.request()); err != nil {
		return nil, configError{err}
	}
	if d.plan, err = d.Plan(d.request(), d.setup, nic.Link{HasClock: true}); err != nil {
		return nil, configError{err}
	}
	d.plan.Lead, d.plan.CatchUp, d.plan.Lookahead = tick, 0, 3*tick
	if d.plan.Fills() {
		d.plan.Lookahead += d.plan.Rate.TimeFor(2 * units.Bytes(d.plan.FillerSize+packet.MinWire))
	}
	var ports []*Port
	if err = d.bringUp(); err == nil {
		err = d.adoptPlan()
	}
	if err == nil {
		ports, err = d.launch()
	}
	if err != nil {
		d.stop()
		d.free()
		return nil, err
	}
	return ports[0], nil
}

// Advance moves the clock forward to now.
func (c *Cable) Advance(now units.Time) {
	c.Host.device.advance(now)
	c.Wire.device.advance(now)
}

// advance moves an emulated device's clock.
func (d *device) advance(now units.Time) {
	d.emulated.now, d.panel.emulated_now = now, C.int64_t(now)
}

// Close frees both ends, whether or not they were closed. Call it once.
func (c *Cable) Close() {
	ends := []*Port{c.Host, c.Wire}
	for _, end := range ends {
		_ = end.Close() // it never fails
	}
	eal.Lock()
	defer eal.Unlock()
	// Each end holds buffers of the other's.
	for _, end := range ends {
		end.device.stop()
	}
	for _, end := range ends {
		end.device.free()
	}
}
