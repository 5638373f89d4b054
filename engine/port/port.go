// Package port defines the batch interface that hides a packet back end. It does no
// I/O itself.
package port

import (
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Batch is the most packets that one call passes.
const Batch = 64

// What a port passes, under names that other modules can use.
type (
	// Packet is one UDP payload, or on a raw port one Ethernet frame, with its time.
	Packet = packet.Packet
	// Departure reports when a tagged packet really left.
	Departure = packet.Departure
)

// Port sends packets at given times and stamps those that arrive. One
// goroutine owns it; only Wake may be called from another. Only Wait blocks,
// and no method but Info allocates once traffic flows.
type Port interface {
	// Info describes the port and gives its counters.
	Info() Info
	// Now reads the clock that all the port's times are on.
	Now() units.Time
	// Reserve resets up to len(out) packets, lends each a buffer of the largest
	// size that the port sends, and returns how many. It returns fewer, or none,
	// when the queue is full. The loan lasts until the next Send or Reserve.
	Reserve(out []Packet) int
	// Send queues a prefix of the packets from the last Reserve, each with its
	// Data cut to length, and takes back all the buffers: there is no partial
	// send. Packets leave in the order given, none before its time. One that
	// the network refuses is counted and dropped; an error means a broken port.
	Send(out []Packet) error
	// Poll sends what has come due, then fills in with arrivals and left with
	// departures, and returns how many of each. The caller may read and
	// overwrite arrived Data until the next Poll. Where the port can, a
	// departure is reported no later than the answer to that packet.
	Poll(in []Packet, left []Departure) (arrived, departed int, err error)
	// Wait keeps sending queued packets on time. It returns at the given
	// instant, when packets have arrived, when a full queue has room, or after
	// Wake; it may return sooner. It sleeps through long waits if it can.
	Wait(until units.Time)
	// Wake ends the current Wait, or the next one. It is harmless after Close.
	Wake()
	// Close sends what is already due and frees the port.
	Close() error
}

// Info says what a port is, what it can do and what it has done.
type Info struct {
	// IO names the back end: "udp", "dpdk" or "packet".
	IO string
	// Pacing names how gaps are made, such as "filler", "timer" or "nic".
	Pacing string
	// Stamp is the best source of arrival times.
	Stamp packet.Stamp
	// MTU is the largest IP packet.
	MTU int
	// MaxFrame is the longest frame that a raw port sends, without its FCS. Zero
	// means that it allows only for one 802.1Q tag, as Linux's packet sockets do.
	MaxFrame int
	// LinkRate is the wire rate of the link, or zero if it is unknown.
	LinkRate units.Rate
	// Lookahead is how long before its time a packet should be handed over.
	Lookahead time.Duration
	// Batch, if not zero, says that sends and wake-ups are dear, and how much of a
	// steady flow is best handled at once.
	Batch time.Duration

	// Fillers counts filler frames sent; Underruns, the times that the link
	// idled where a gap was being counted.
	Fillers, Underruns uint64
	// SendDrops and ReceiveDrops count packets lost inside this host.
	SendDrops, ReceiveDrops uint64
}
