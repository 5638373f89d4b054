//go:build dpdk

package fakenic

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O2 -Wall -Wextra -Wno-unused-parameter -D_GNU_SOURCE -DALLOW_EXPERIMENTAL_API
#cgo LDFLAGS: -ldl
#include "fake.h"
*/
import "C"

import (
	"cmp"
	"fmt"
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/internal/units"
)

// Model is how the NIC and its driver behave.
type Model struct {
	// Driver is the name that it goes by, such as net_ixgbe.
	Driver string
	// These are the offloads that it offers, and what it refuses when asked.
	Stamps, SendOnStamp, Checksums                         bool
	RefusesSendOnStamp, RefusesStamps, RefusesAllMulticast bool
	// HasClock lets its clock be read, which is the monotonic one.
	HasClock bool
	// Rings is how many receive rings it fills; zero means one.
	Rings int
	// Queues is how many pairs it offers, up to 4; zero means one. With RefusesQueues it runs only one.
	Queues        int
	RefusesQueues bool

	// Rate is its link's, 10 Gb/s by default. Its crystal is slow by the share SlowBy.
	Rate   units.Rate
	SlowBy float64
	// EmulatedTime has it go by SetTime. Instant has it send in no time, as QEMU's do.
	EmulatedTime, Instant bool
	DropsPause            bool
	// These shape its counters, and CounterDelay is how long they take to read.
	CountsFCS, CountsNothing bool
	CounterDelay             time.Duration
	// ExactDescriptors has it report its unsent frames as mlx5 does, not as Intel's drivers do.
	ExactDescriptors bool
}

var made int

// Install makes a new NIC, and returns the --vdev argument for its port.
func Install(m Model) string {
	model := C.struct_model{
		stamps: C.bool(m.Stamps), send_on_stamp: C.bool(m.SendOnStamp), checksums: C.bool(m.Checksums),
		refuses_send_on_stamp: C.bool(m.RefusesSendOnStamp), refuses_stamps: C.bool(m.RefusesStamps),
		refuses_all_multicast: C.bool(m.RefusesAllMulticast), has_clock: C.bool(m.HasClock), rings: C.uint(max(m.Rings, 1)),
		queues: C.uint(max(m.Queues, 1)), refuses_queues: C.bool(m.RefusesQueues),
		megabits: C.uint(cmp.Or(m.Rate, 10*units.Gbps) / units.Mbps), slow_by: C.double(m.SlowBy),
		emulated_time: C.bool(m.EmulatedTime), instant: C.bool(m.Instant), drops_pause: C.bool(m.DropsPause),
		counts_fcs: C.bool(m.CountsFCS), counts_nothing: C.bool(m.CountsNothing),
		counter_micros: C.uint(m.CounterDelay.Microseconds()), exact_descriptors: C.bool(m.ExactDescriptors),
	}
	for i := range len(m.Driver) {
		model.driver[i] = C.char(m.Driver[i])
	}
	C.fake_install(&model)
	made++
	return fmt.Sprintf("net_null_fake%d,size=64", made)
}

// SetTime moves the clock of a NIC in emulated time.
func SetTime(now units.Time) { C.fake_set_time(C.int64_t(now)) }

// SetLink plugs the cable in or pulls it out.
func SetLink(up bool) { C.fake_set_link(C.bool(up)) }

// Reset does what a physical function's reset does to a virtual one. As
// net_ena, the driver notices from a timer, and otherwise at once.
func Reset() { C.fake_reset() }

// AddDrops raises the device's own counters.
func AddDrops(missed, damaged, noBuffer int) {
	C.fake_add_drops(C.uint(missed), C.uint(damaged), C.uint(noBuffer))
}

// Arrival is a frame from the wire.
type Arrival struct {
	Frame []byte
	// Segment is how much of each buffer the NIC uses; zero means all that it needs.
	Segment int
	// Unfinished flags its checksum as never filled in.
	Unfinished bool
	Stamp      uint64
	// Queue is where RSS puts it.
	Queue int
}

// Arrive reports whether the driver had buffers for the frame.
func Arrive(a Arrival) bool {
	return bool(C.fake_arrive(C.uint(a.Queue), (*C.uint8_t)(&a.Frame[0]), C.uint(len(a.Frame)), C.uint(cmp.Or(a.Segment, len(a.Frame))),
		C.bool(a.Unfinished), C.uint64_t(a.Stamp)))
}

// Seen is what the NIC has been told, and what it has done since the last TakeSeen.
type Seen struct {
	MTU, Groups, Resets int
	LastGroup           [6]byte
	ClockStarted        bool
	// Frames were sent and Lost were not. Idles counts the times that it ran dry.
	Frames, Lost, Idles int
	LongestQueue        time.Duration
	// Queues are configured, and SentOn has a bit for each that has been given a frame.
	Queues, SentOn int
	HashesUDP      bool
}

// TakeSeen returns the record, and starts its counts anew.
func TakeSeen() Seen {
	var s C.struct_seen
	C.fake_take_seen(&s)
	return Seen{
		int(s.mtu), int(s.groups), int(s.resets), *(*[6]byte)(unsafe.Pointer(&s.last_group)), bool(s.clock_started),
		int(s.frames), int(s.lost), int(s.idles), time.Duration(s.longest_queue),
		int(s.queues), int(s.sent_on), bool(s.hashes_udp),
	}
}
