// Package congestion holds the controllers that set a connection's pace.
package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Controller decides how fast a connection sends. It sees data packets only,
// reads no clock, and must not allocate per packet.
type Controller interface {
	// Sent is told of each packet as it is scheduled, and may set its Mark. It
	// returns the wire rate, above zero, that sets the gap to the next packet.
	Sent(p *Packet, path *Path) units.Rate
	// Resolved gives the fate of packets, each once and in sending order. The
	// slice is valid only during the call.
	Resolved(now units.Time, packets []Packet, path *Path)
	// Stalled says that several tail probes in a row went unanswered.
	Stalled(now units.Time, path *Path)
	// Window returns the most wire bytes that may be in flight.
	Window(path *Path) units.Bytes
}

// Packet is what a sender knows of one data packet.
type Packet struct {
	// Planned is when it was to leave, and Sent when it did. Sent equals
	// Planned until the port has reported.
	Planned, Sent units.Time
	// Arrived is on the receiver's clock. It holds only if Stamped.
	Arrived units.Time
	// Size is on the wire.
	Size units.Bytes
	// Mark is the controller's own, such as a train and a place in it.
	Mark uint32
	// Held says why the packet was planned later than the controller asked.
	Held Limit
	// Lost and Stamped are set on resolution. A delivered packet lacks a stamp
	// when the ACK that bore it was lost.
	Lost, Stamped bool
	// Spoiled means that Sent is not to be trusted.
	Spoiled bool
	// Apart, set by the controller in Sent, keeps the gap after this packet. Without
	// it a host that sends in batches may send the next one early, with this one.
	// A batch leaves at the planned time of its first packet.
	Apart bool
}

// Limit is what held a packet back.
type Limit uint8

// Causes of a delay.
const (
	LimitNone     Limit = iota // it kept the controller's pace
	LimitWindow                // the controller's window was full
	LimitApp                   // there was nothing to send
	LimitReceiver              // flow control
	LimitHost                  // the sender's CPU or port fell behind
	LimitCap                   // a configured rate cap
)

// Path is the connection's view of the path. Controllers only read it.
type Path struct {
	// LatestRTT and MinRTT leave out the time that the peer held its ACK;
	// SmoothedRTT includes it. All are first set by the handshake. MinRTT
	// covers the whole connection.
	LatestRTT, MinRTT, SmoothedRTT time.Duration
	// InFlight counts unresolved wire bytes, those of a packet being sent included.
	InFlight units.Bytes
	// PacketSize is a full packet on the wire. It follows the path MTU.
	PacketSize units.Bytes
	// MaxRate is the lower of the sender's link rate and its cap, or zero if
	// neither is known.
	MaxRate units.Rate
}
