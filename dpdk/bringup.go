//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/byteclock/byteclock/dpdk/internal/nic"
)

// fewestDescriptors is the shortest receive ring that every driver takes.
const fewestDescriptors = 256

func (d *device) isMemifClient() bool { return d.Args.Is("memif") && !d.Args.Serves() }

func (d *device) cSetup() C.struct_bc_setup {
	s := d.setup
	setup := C.struct_bc_setup{
		queues:         C.uint16_t(s.DeviceQueues()),
		rx_descriptors: C.uint16_t(s.ReceiveDescriptors), tx_descriptors: C.uint16_t(s.SendDescriptors),
		rx_room: C.uint16_t(s.ReceiveRoom), tx_room: C.uint16_t(s.SendRoom),
		rx_buffers: C.uint32_t(s.ReceiveBuffers), tx_buffers: C.uint32_t(s.SendBuffers),
		rx_cache: C.uint32_t(s.ReceiveCache), tx_cache: C.uint32_t(s.SendCache),
		rx_stamps: C.bool(s.ReceiveStamps), send_on_stamp: C.bool(s.SendOnStamp),
		rx_checksum: C.bool(s.ReceiveChecksum), tx_checksum: C.bool(s.SendChecksum),
		memif: C.bool(d.Args.Is("memif")),
	}
	if d.oneQueue {
		setup.queues = 1
	}
	if s.SetMTU {
		setup.mtu = C.uint16_t(s.MTU)
	}
	return setup
}

// bringUp makes the device's pools and starts it, with as many of the chosen
// queues and offloads as it turns out to accept.
func (d *device) bringUp() (err error) {
	setup := d.cSetup()
	var engine *C.struct_bc_engine
	code := C.bc_device_create(d.id, &setup, &engine)
	if d.engine = engine; code != 0 {
		return withMemoryHint(failure("set up "+d.Name, code))
	}
	d.panel, eal.open[d.id] = C.bc_panel(d.engine), true
	if d.setup.OwnQueues {
		if d.startWithBuffersToSpare() == nil {
			d.openFilters()
			return nil
		}
		C.bc_device_stop(d.engine)
		d.notef("%s refused to run with %d queues, so the workers share one", d.Name, d.setup.Queues)
		d.setup.OwnQueues = false
	}
	for _, fallback := range d.setup.Fallbacks() {
		d.setup.Offloads = fallback.Offloads
		if err = d.startWithBuffersToSpare(); err == nil {
			if fallback.Without != "" {
				d.notef("%s refused %s, which it offers, so it runs without", d.Name, fallback.Without)
			}
			d.openFilters()
			return nil
		}
		C.bc_device_stop(d.engine)
	}
	return withMemoryHint(err)
}

// startWithBuffersToSpare shortens the receive ring for a driver that takes
// more buffers than it has descriptors. With none left, nothing would arrive.
func (d *device) startWithBuffersToSpare() error {
	for {
		err := d.start()
		if err != nil || d.Software() || int(C.bc_device_free_buffers(d.engine)) >= d.setup.LaneBuffers() {
			return err
		}
		if d.setup.ReceiveDescriptors /= 2; d.setup.ReceiveDescriptors < fewestDescriptors {
			return fmt.Errorf("start %s: %s takes all the receive buffers for itself", d.Name, d.Driver)
		}
		C.bc_device_stop(d.engine)
	}
}

// start configures a stopped device and starts it. A memif client starts later,
// by connecting.
func (d *device) start() error {
	takeLog()
	setup := d.cSetup()
	if code := C.bc_device_configure(d.engine, &setup); code != 0 {
		return failure("set up "+d.Name, code)
	}
	d.setup.ReceiveDescriptors, d.setup.SendDescriptors = int(setup.rx_descriptors), int(setup.tx_descriptors)
	// Configuring does not take the MTU as far as the device on ena, nor on older mlx5.
	if d.setup.SetMTU {
		code := C.bc_device_set_mtu(d.engine, setup.mtu)
		if code != 0 && syscall.Errno(-code) != syscall.ENOTSUP && d.setup.MTU > nic.UsualMTU {
			return failure(fmt.Sprintf("give %s an MTU of %d", d.Name, d.setup.MTU), code)
		}
	}
	if d.isMemifClient() {
		return nil
	}
	if code := C.bc_device_start(d.engine); code != 0 {
		return failure("start "+d.Name, code)
	}
	if d.setup.ReceiveStamps && d.setup.StartClock {
		C.bc_device_start_clock(d.engine) // if it fails, the stamps will not be believed
	}
	return nil
}

// openFilters lets in the frames that are not addressed to the device itself.
func (d *device) openFilters() {
	refused := func(code C.int) bool { return code != 0 && syscall.Errno(-code) != syscall.ENOTSUP }
	const remedy = "if it is a virtual function, trust it on its host: ip link set PORT vf NUMBER trust on"
	// Neighbour discovery uses the group of all nodes, and one named after the
	// end of our address (RFC 4291 section 2.7.1).
	own := d.config.Address.Addr().As16()
	groups := [...]C.uint8_t{0x33, 0x33, 0, 0, 0, 1, 0x33, 0x33, 0xff, C.uint8_t(own[13]), C.uint8_t(own[14]), C.uint8_t(own[15])}
	var count C.uint
	if d.config.Address.Addr().Is6() {
		count = 2
	}
	if refused(C.bc_device_join(d.engine, &groups[0], count)) {
		d.notef("%s refuses multicast, so IPv6 neighbours cannot find it; %s", d.Name, remedy)
	}
	if d.config.Promiscuous && refused(C.bc_device_promiscuous(d.engine)) {
		d.notef("%s takes only frames for its own MAC address; %s", d.Name, remedy)
	}
}

func withMemoryHint(err error) error {
	if errors.Is(err, syscall.ENOMEM) {
		return fmt.Errorf("%w; give DPDK more memory, with -m 1024 or more hugepages", err)
	}
	return err
}

// stop ends the loops and closes the device. Its buffers last until free.
func (d *device) stop() {
	d.stopWatching()
	if d.engine != nil {
		C.bc_halt(d.engine)
		C.bc_device_stop(d.engine)
		if d.PCI.MTU != 0 { // the kernel drives this NIC too, and our MTU became its own
			C.bc_device_set_mtu(d.engine, C.uint16_t(d.PCI.MTU))
		}
		C.bc_device_close(d.engine)
		delete(eal.open, d.id)
	}
	if d.segments != nil {
		_ = d.segments.Close()
	}
	d.claims.Release()
}

func (d *device) free() {
	if d.engine != nil {
		C.bc_device_free(d.engine)
	}
}
