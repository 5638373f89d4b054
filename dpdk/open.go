//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	linkPatience  = 10 * time.Second
	memifPatience = 3 * time.Second
)

// device is what the queues of one DPDK port share.
type device struct {
	found
	config Config
	setup  nic.Setup
	plan   nic.Plan
	link   nic.Link

	engine *C.struct_bc_engine
	panel  *C.struct_bc_panel
	// neighbours is nil without an address, and segments except on a veth.
	neighbours *neighbour.Table
	segments   *kernel.Segments
	// cable is set if the device runs in emulated time.
	cable     *Cable
	openPorts int
}

// Open starts DPDK if need be, brings a device up, and returns one port for
// each queue. The device stops when the last of them is closed.
func Open(ctx context.Context, config Config) ([]*Port, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	eal.Lock()
	defer eal.Unlock()
	if err := startEAL(config); err != nil {
		return nil, err
	}
	f, err := find(config)
	if err != nil {
		return nil, err
	}
	d := &device{found: f, config: config}
	ports, err := d.open(ctx)
	if err != nil {
		d.stop()
		d.free()
	}
	return ports, err
}

func (d *device) request() nic.Request {
	c := d.config
	return nic.Request{
		MTU: c.MTU, LinkRate: c.LinkRate, Pacing: cmp.Or(c.Pacing, nic.Auto),
		Lcores: c.Lcores, Cores: runtime.NumCPU(), Queues: c.Queues, Raw: c.Raw,
	}
}

func (d *device) open(ctx context.Context) (ports []*Port, err error) {
	if d.setup, err = d.Setup(d.request()); err != nil {
		return nil, configError{err}
	}
	if d.Args.Is("af_packet") && !d.Interface.Up {
		return nil, fmt.Errorf("%s is down; bring it up with: ip link set %[1]s up", d.Args.Option("iface"))
	}
	if d.Software() { // its plan does not depend on the link, so refuse before waiting for a peer
		if _, err = d.Plan(d.request(), d.setup, nic.Link{}); err != nil {
			return nil, configError{err}
		}
	}
	if err = d.start(ctx); err != nil {
		return nil, err
	}
	if d.plan, err = d.Plan(d.request(), d.setup, d.link); err != nil {
		return nil, configError{err}
	}
	if d.Interface.Veth {
		if d.segments, err = kernel.WatchSegments(d.Interface.Index); err != nil {
			return nil, fmt.Errorf("watch %s for GSO packets: %w", d.Args.Option("iface"), err)
		}
	}
	return d.run()
}

func (d *device) start(ctx context.Context) error {
	s := d.setup
	setup := C.struct_bc_setup{
		rx_descriptors: C.uint16_t(s.ReceiveDescriptors), tx_descriptors: C.uint16_t(s.SendDescriptors),
		rx_room: C.uint16_t(s.ReceiveRoom), tx_room: C.uint16_t(s.SendRoom),
		rx_buffers: C.uint32_t(s.ReceiveBuffers), tx_buffers: C.uint32_t(s.SendBuffers), rx_cache: C.uint32_t(s.ReceiveCache),
		rx_stamps: C.bool(s.ReceiveStamps), send_on_stamp: C.bool(s.SendOnStamp),
		rx_checksum: C.bool(s.ReceiveChecksum), tx_checksum: C.bool(s.SendChecksum),
		promiscuous: C.bool(d.config.Promiscuous), memif: C.bool(d.Args.Is("memif")),
	}
	if s.SetMTU {
		setup.mtu = C.uint16_t(s.MTU)
	}
	var engine *C.struct_bc_engine
	code := C.bc_device_setup(d.id, &setup, &engine)
	if d.engine = engine; code != 0 {
		return withMemoryHint(failure("set up "+d.Name, code))
	}
	eal.open[d.id] = true

	if d.Args.Is("memif") && !d.Args.Serves() {
		return d.connect(ctx)
	}
	if code = C.bc_device_start(d.engine); code != 0 {
		return failure("start "+d.Name, code)
	}
	return d.awaitLink(ctx)
}

// connect starts a memif client. The driver tries only once, and fails if the
// server is absent, is still starting, or has yet to see its last client go.
func (d *device) connect(ctx context.Context) error {
	answered := false
	err := retry(ctx, memifPatience, func() bool {
		takeLog()
		if answered = C.bc_device_start(d.engine) == 0; !answered {
			return false
		}
		_ = retry(ctx, 250*time.Millisecond, d.linkIsUp) // the outer retry reports the end of ctx
		if !d.link.Up {
			C.bc_device_stop(d.engine, false)
		}
		return d.link.Up
	})
	socket := cmp.Or(d.Args.Option("socket"), "the default socket")
	switch {
	case err != nil:
		return err
	case d.link.Up:
		kernel.Populate("memfd:memif_region")
		return nil
	case answered:
		return fmt.Errorf("%s: the memif server on %s refuses us: it has a client already, or another id or secret", d.Name, socket)
	}
	return fmt.Errorf("%s: no memif server answers on %s; start the end with role=server first", d.Name, socket)
}

func withMemoryHint(err error) error {
	if errors.Is(err, syscall.ENOMEM) {
		return fmt.Errorf("%w; give DPDK more memory, with -m 1024 or more hugepages", err)
	}
	return err
}

func (d *device) awaitLink(ctx context.Context) error {
	needed := d.config.AwaitLink || !d.Software()
	err := retry(ctx, linkPatience, func() bool { return d.linkIsUp() || !needed })
	switch {
	case err != nil || d.link.Up || !needed:
		return err
	case d.Software():
		return fmt.Errorf("%s: no peer connected within %v", d.Name, linkPatience)
	}
	return fmt.Errorf("%s: the link is still down after %v; check the cable and the switch port", d.Name, linkPatience)
}

func (d *device) linkIsUp() bool {
	d.link = d.status()
	return d.link.Up
}

func (d *device) status() nic.Link {
	var s C.struct_bc_status
	C.bc_device_status(d.engine, &s)
	return nic.Link{
		Up: bool(s.up), Rate: units.Rate(s.megabits) * units.Mbps,
		SendsPause: bool(s.sends_pause), ObeysPause: bool(s.obeys_pause),
		HasClock: bool(s.has_clock), HasProgress: bool(s.has_progress),
	}
}

// retry calls done until it is true or patience runs out. Only the end of ctx is an error.
func retry(ctx context.Context, patience time.Duration, done func() bool) error {
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done() && time.Now().Before(deadline); pause = min(2*pause, 50*time.Millisecond) {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pause):
		}
	}
	return nil
}

var pacings = map[string]C.int{
	nic.Timer: C.BC_TIMER, nic.PauseFiller: C.BC_PAUSE_FILLERS, nic.SelfFiller: C.BC_SELF_FILLERS, nic.OnStamp: C.BC_SEND_ON_STAMP,
}

// run starts the loops and makes the ports.
func (d *device) run() ([]*Port, error) {
	c, s, p := d.config, d.setup, d.plan
	udpPort := cmp.Or(c.UDPPort, uint16(49152+rand.IntN(16384-maxQueues)))
	plan := C.struct_bc_plan{
		pacing: pacings[p.Pacing], filler_size: C.uint16_t(p.FillerSize),
		lead: C.int64_t(p.Lead), patience: C.int64_t(p.Patience), linger: C.int64_t(p.Linger),
		udp_port: C.uint16_t(udpPort), shared_port: c.UDPPort != 0,
		lanes: C.uint32_t(s.Queues), spares: C.uint32_t(s.Spares), in_depth: C.uint32_t(s.ReceiveDepth), lcores: C.int(s.Lcores),
		raw: C.bool(c.Raw), keep_fillers: C.bool(c.Raw && c.KeepFillers),
		may_nap: C.bool(p.MayNap), follow_device: C.bool(p.FollowDevice), partial_checksums: C.bool(p.PartialChecksums),
		emulated:   p.Stamp == packet.StampEmulated,
		tsc_origin: C.uint64_t(eal.tsc.Ticks), tsc_scale: C.uint64_t(eal.tsc.Scale), time_origin: C.int64_t(eal.tsc.Origin),
	}
	for i, b := range d.mac {
		plan.mac[i] = C.uint8_t(b)
	}
	if p.Rate > 0 {
		plan.nanos_per_byte = C.double(p.Rate.Nanos(1))
	}
	// Two processes on one host would pin their loops to the same cores.
	pinned := eal.namesCores || !d.Software()
	if code := C.bc_run(d.engine, &plan, C.bool(pinned)); code != 0 {
		return nil, withMemoryHint(failure("run "+d.Name, code))
	}
	d.panel = C.bc_panel(d.engine)
	if c.Address.IsValid() {
		d.neighbours = neighbour.New(d.mac, c.Address, c.Gateway)
	}
	ports := make([]*Port, s.Queues)
	for i := range ports {
		ports[i] = newPort(d, i, udpPort)
		if c.UDPPort == 0 {
			udpPort++
		}
	}
	d.openPorts = len(ports)
	return ports, nil
}

// stop ends the loops and closes the device. Its buffers last until free.
func (d *device) stop() {
	if d.engine != nil {
		C.bc_halt(d.engine)
		C.bc_device_stop(d.engine, true)
		delete(eal.open, d.id)
	}
	if d.segments != nil {
		_ = d.segments.Close()
	}
}

func (d *device) free() {
	if d.engine != nil {
		C.bc_device_free(d.engine)
	}
}
