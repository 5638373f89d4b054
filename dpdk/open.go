//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/cores"
	"github.com/byteclock/byteclock/dpdk/internal/kernel"
	"github.com/byteclock/byteclock/dpdk/internal/nic"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/units"
)

// device is what the queues of one DPDK port share.
type device struct {
	found
	config Config
	setup  nic.Setup
	plan   nic.Plan
	notes  []string
	// cpus are for the loops, and claims keeps other ports off them.
	cpus   []int
	claims kernel.Claims
	// udpPort is the first queue's.
	udpPort uint16
	// oneQueue says that a memif client has brought only one pair, as its server would take no more.
	oneQueue bool

	engine *C.struct_bc_engine
	panel  *C.struct_bc_panel
	// neighbours is nil without an address, and segments except on a veth.
	neighbours *neighbour.Table
	segments   *kernel.Segments
	// emulated replaces the TSC. onCable says that the wire is emulated too.
	emulated  *emulatedTime
	onCable   bool
	openPorts int

	// control covers calls to a running device's driver, other than the steps',
	// and the fields below.
	control sync.Mutex
	link    nic.Link
	watcher
	follower
	deviceDrops
}

// emulatedTime is a clock that the program moves.
type emulatedTime struct {
	now units.Time
	// sleep moves it, for a device that waits as it opens.
	sleep func(time.Duration)
}

func (d *device) now() units.Time {
	if d.emulated != nil {
		return d.emulated.now
	}
	return eal.tsc.Now()
}

func (d *device) sleep(duration time.Duration) {
	if d.emulated != nil {
		d.emulated.sleep(duration)
	} else {
		time.Sleep(duration)
	}
}

// notef adds to the port's Notes, and logf tells of what happens later.
func (d *device) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(d.notes, note) {
		d.notes = append(d.notes, note)
	}
}

func (d *device) logf(format string, args ...any) {
	if d.config.Log != nil {
		d.config.Log.Printf(format, args...)
	}
}

// Open starts DPDK if need be, brings a device up, and returns one port for
// each queue. The device stops when the last of them is closed.
func Open(ctx context.Context, config Config) ([]*Port, error) {
	ports, err := OpenAll(ctx, config)
	if err != nil {
		return nil, err
	}
	return ports[0], nil
}

// OpenAll is Open for several devices. It starts them all before it waits for
// any link, so they may be cabled to one another. They share one clock.
func OpenAll(ctx context.Context, configs ...Config) ([][]*Port, error) {
	devices, err := startAll(configs)
	ports := make([][]*Port, len(devices))
	// A memif client starts only as it connects, so those go first.
	for _, clients := range []bool{true, false} {
		for i, d := range devices {
			if err != nil || d.isMemifClient() != clients {
				continue
			}
			if ports[i], err = d.run(ctx); err == nil {
				d.startWatching()
			}
		}
	}
	if err == nil {
		return ports, nil
	}
	eal.Lock()
	defer eal.Unlock()
	for _, d := range devices {
		d.stop()
		d.free()
	}
	return nil, err
}

// startAll also returns the devices that it had reached when it failed.
func startAll(configs []Config) (devices []*device, err error) {
	for _, config := range configs {
		if err := config.validate(); err != nil {
			return nil, err
		}
	}
	eal.Lock()
	defer eal.Unlock()
	for _, config := range configs {
		if err := startEAL(config); err != nil {
			return devices, err
		}
		d := &device{config: config}
		if d.found, err = find(config); err != nil {
			return devices, err
		}
		devices = append(devices, d)
		if err := d.prepare(); err != nil {
			return devices, err
		}
	}
	return devices, nil
}

func (d *device) request() nic.Request {
	c := d.config
	return nic.Request{
		MTU: c.MTU, LinkRate: c.LinkRate, Pacing: cmp.Or(c.Pacing, nic.Auto), Stamps: cmp.Or(c.Timestamps, nic.Auto),
		Lcores: c.Lcores, Queues: c.Queues, Raw: c.Raw,
	}
}

// prepare does all that needs no link, and leaves the device started.
func (d *device) prepare() (err error) {
	// Loops that the user has asked for, or has named cores for, drive one queue.
	wantsLoops := d.config.Lcores > 0 || d.config.Lcores == AutoLcores && len(eal.namedCPUs) > 1
	ownQueues := !wantsLoops && d.AllowsOwnQueues(d.request())
	if ownQueues {
		d.config.Lcores = 0
	}
	d.chooseCores()
	request := d.request()
	request.OwnQueues = ownQueues
	if d.setup, err = d.Setup(request); err != nil {
		return configError{err}
	}
	if d.Args.Is("af_packet") && !d.Interface.Up {
		return fmt.Errorf("%s is down; bring it up with: ip link set %[1]s up", d.Args.Option("iface"))
	}
	if d.Software() { // its plan does not depend on the link, so refuse before waiting for a peer
		if _, err = d.Plan(d.request(), d.setup, nic.Link{}); err != nil {
			return configError{err}
		}
	}
	if d.Args.ZeroCopy() && !d.Completed.ZeroCopy() {
		d.notef("%s copies its frames: from DPDK 25.11, zero-copy needs hugepages", d.Name)
	}
	if used := d.PCI.UsedInterface(sysfs); used != "" {
		d.logf("warning: the host is using %s as %s, and loses its traffic until byteclock ends", d.Name, used)
	}
	return d.bringUp()
}

func (d *device) chooseCores() {
	choice := cores.Choose(cores.Host{
		Named: eal.namedCPUs, Allowed: kernel.AllowedCPUs(), Isolated: kernel.IsolatedCPUs(),
		Near: kernel.NodeCPUs(d.PCI.Node), Claim: d.claims.ClaimCPU,
	}, cores.Request{Loops: d.config.Lcores, Workers: max(d.config.Queues, 1), Virtual: d.Software()})
	d.config.Lcores, d.cpus = choice.Loops, choice.CPUs
	if choice.Note != "" {
		d.notef("%s", choice.Note)
	}
}

// run waits for the link, settles how to keep time on it, and starts the loops.
func (d *device) run(ctx context.Context) (ports []*Port, err error) {
	if err = d.awaitLink(ctx); err != nil {
		return nil, err
	}
	if err = d.choosePlan(); err != nil {
		return nil, err
	}
	if d.Interface.Veth {
		if d.segments, err = kernel.WatchSegments(d.Interface.Index); err != nil {
			return nil, fmt.Errorf("watch %s for GSO packets: %w", d.Args.Option("iface"), err)
		}
	}
	return d.launch()
}

// choosePlan plans again for as long as the plan rests on counters that have not been tried.
func (d *device) choosePlan() (err error) {
	d.link.Trials = map[string]nic.Trial{}
	for {
		if d.plan, err = d.Plan(d.request(), d.setup, d.link); err != nil {
			return configError{err}
		}
		if err = d.adoptPlan(); err != nil || d.plan.Follow != nic.ByCounters || d.link.Trials[d.plan.Pacing] != nic.Untried {
			return err
		}
		d.link.Trials[d.plan.Pacing] = d.tryFillers()
	}
}

var pacings = map[string]C.int{
	nic.Timer: C.BC_TIMER, nic.PauseFiller: C.BC_PAUSE_FILLERS, nic.SelfFiller: C.BC_SELF_FILLERS, nic.OnStamp: C.BC_SEND_ON_STAMP,
}

var follows = map[nic.Progress]C.int{
	nic.NoProgress: C.BC_FOLLOW_NOTHING, nic.ByCounters: C.BC_FOLLOW_COUNTERS, nic.ByDescriptors: C.BC_FOLLOW_DESCRIPTORS,
}

// adoptPlan passes the plan to C.
func (d *device) adoptPlan() error {
	c, s, p := d.config, d.setup, d.plan
	d.udpPort = cmp.Or(c.UDPPort, uint16(49152+rand.IntN(16384-maxQueues)))
	plan := C.struct_bc_plan{
		pacing: pacings[p.Pacing], follow: follows[p.Follow], filler_size: C.uint16_t(p.FillerSize),
		lead: C.int64_t(p.Lead), catch_up: C.int64_t(p.CatchUp), longest_fill: C.int64_t(p.LongestFill),
		udp_port: C.uint16_t(d.udpPort), shared_port: c.UDPPort != 0,
		lanes: C.uint32_t(s.Queues), spares: C.uint32_t(s.Spares), in_depth: C.uint32_t(s.ReceiveDepth), lcores: C.int(s.Lcores),
		own_queues: C.bool(s.OwnQueues), raw: C.bool(c.Raw), keep_fillers: C.bool(c.Raw && c.KeepFillers),
		software: C.bool(d.Software()), partial_checksums: C.bool(p.PartialChecksums), emulated: d.emulated != nil,
		tsc_origin: C.uint64_t(eal.tsc.Ticks), tsc_scale: C.uint64_t(eal.tsc.Scale), time_origin: C.int64_t(eal.tsc.Origin),
	}
	for i, b := range d.mac {
		plan.mac[i] = C.uint8_t(b)
	}
	if p.Rate > 0 {
		plan.nanos_per_byte = C.double(p.Rate.Nanos(1))
	}
	if code := C.bc_adopt_plan(d.engine, &plan); code != 0 {
		return withMemoryHint(failure("make fillers for "+d.Name, code))
	}
	return nil
}

// launch starts the loops and makes the ports.
func (d *device) launch() ([]*Port, error) {
	d.zeroCounters()
	d.servo.Lead = d.plan.Lead
	cpus := [2]C.int{-1, -1}
	for i, cpu := range d.cpus {
		cpus[i] = C.int(cpu)
	}
	if code := C.bc_run(d.engine, &cpus[0]); code != 0 {
		return nil, withMemoryHint(failure("run "+d.Name, code))
	}
	c := d.config
	if c.Address.IsValid() {
		d.neighbours = neighbour.New(d.mac, c.Address, c.Gateway)
	}
	ports, udpPort := make([]*Port, d.setup.Queues), d.udpPort
	for i := range ports {
		ports[i] = newPort(d, i, udpPort)
		if c.UDPPort == 0 {
			udpPort++
		}
	}
	d.openPorts, d.plan.Notes = len(ports), append(d.plan.Notes, d.notes...)
	return ports, nil
}
