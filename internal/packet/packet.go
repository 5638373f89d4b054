// Package packet holds what the I/O-free core and the ports hand each other. It does
// no I/O.
package packet

import (
	"net/netip"

	"github.com/byteclock/byteclock/internal/units"
)

// Packet is one UDP payload or, on a raw port, one Ethernet frame without its FCS.
type Packet struct {
	Data []byte
	// Peer is the destination going out and the source coming in. IPv4
	// addresses are never in their IPv6-mapped form. Raw ports ignore it.
	Peer netip.AddrPort
	// At is when to leave, going out (the past means at once), and the arrival coming in.
	At units.Time
	// Tag, when not zero, asks the port for a Departure that bears it.
	Tag uint64
	// Picos refines a departure time: at 40 Gb/s a nanosecond is five bytes.
	Picos uint16
	// Blank counts the trailing bytes of Data whose content is immaterial. It is
	// set only in simulations, which need not store them.
	Blank uint16
	// TTL is the hop limit going out; zero means the default.
	TTL uint8
	// DSCP is the differentiated-services code point going out.
	DSCP uint8
	// Exact marks a probe: it is never batched with its neighbours unless it is
	// due with them, and its departure gets the best stamp that the port has.
	Exact bool
	// Stamp says where an arrival time came from.
	Stamp Stamp
}

// Departure reports when a tagged packet really left.
type Departure struct {
	Tag uint64
	At  units.Time
	// Spoiled means that At is not to be trusted, as after an underrun. Packets
	// that merely left late or together are not spoiled: At says so.
	Spoiled bool
}

// Stamp is the source of a packet's time.
type Stamp uint8

// Sources of time. The values travel on the wire.
const (
	StampUser Stamp = iota
	StampKernel
	StampTSC
	StampNIC
	StampEmulated
	StampSimulated
)

func (s Stamp) String() string {
	names := [...]string{"user", "kernel", "tsc", "nic", "emulated", "simulated"}
	if int(s) >= len(names) {
		return "unknown"
	}
	return names[s]
}

// Sizes around a payload.
const (
	// WireOverhead is what Ethernet adds to an IP packet on the wire: header,
	// FCS, preamble and inter-frame gap.
	WireOverhead = 14 + 4 + 8 + 12
	// MinWire is the smallest frame on the wire.
	MinWire = 84
	// MaxMTU is the largest IP packet that any port carries.
	MaxMTU = 9000
)

// HeaderLen returns the size of the IP and UDP headers of a packet to peer.
func HeaderLen(peer netip.AddrPort) int {
	if peer.Addr().Is6() {
		return 40 + 8
	}
	return 20 + 8
}

// WireSize returns the bytes of link time that a UDP payload to peer takes.
func WireSize(payload int, peer netip.AddrPort) units.Bytes {
	return units.Bytes(max(payload+HeaderLen(peer)+WireOverhead, MinWire))
}
