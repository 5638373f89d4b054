package transport

import (
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// Stats is a snapshot of a connection.
type Stats struct {
	Peer netip.AddrPort
	// Delivered counts stream bytes that the peer has in order; Received, those that we have.
	Delivered, Received units.Bytes
	// Undelivered counts bytes written but not yet delivered; Unread, those received but not yet read.
	Undelivered, Unread units.Bytes
	// Local describes what this end sends. Remote is the peer's own account of
	// what it sends: about a tenth of a second old, and final after a close.
	Local, Remote Sending
	// MaxMTU is the largest IP packet that both ends can handle. Local.MTU may
	// still rise towards it while SearchingMTU.
	MaxMTU       int
	SearchingMTU bool
	// WireSent and WireReceived count packets of every kind, on the wire.
	WireSent, WireReceived units.Bytes
	// MaxRate is the cap on what this end sends, set by either end, or zero.
	MaxRate units.Rate
	// PeerStamp is where the peer's arrival times come from.
	PeerStamp packet.Stamp
}

// Sending is a sender's account of its data packets.
type Sending struct {
	Packets, Lost int64
	// RTT is the latest round trip. These leave out the time that ACKs were held.
	RTT, MinRTT, P95RTT time.Duration
	// MTU is the largest IP packet known to cross the path.
	MTU int
	// Available is the controller's estimate of the wire rate that the path has
	// for this sender, or zero if it makes none.
	Available units.Rate
	// The time since the first packet, by what set the pace: the path, the
	// application, the receiver's window, this host's speed, or a rate cap.
	PathTime, AppTime, ReceiverTime, HostTime, CapTime time.Duration
}

const (
	reportEvery    = 100 * time.Millisecond
	reportCounters = 12
	// cappedReportEvery keeps reports, which are not paced, to about 1% of a cap.
	cappedReportEvery = 16 * units.KB
)

// Stats returns the connection's figures, also after it has ended.
func (c *Conn) Stats() Stats {
	return Stats{
		Peer: c.peer, PeerStamp: c.peerStamp,
		Delivered: units.Bytes(c.sender.Delivered()), Received: units.Bytes(c.receiver.Ready()),
		Undelivered: units.Bytes(c.sender.Sent() + c.sender.Unsent() - c.sender.Delivered()),
		Unread:      units.Bytes(c.receiver.Ready() - c.receiver.Consumed()),
		Local:       c.account(), Remote: c.peerSending,
		MaxMTU: c.mtu.ceiling, SearchingMTU: c.searchingMTU(),
		WireSent: c.wireSent, WireReceived: c.wireReceived, MaxRate: c.pace.cap,
	}
}

func (c *Conn) account() Sending {
	s := c.sending
	s.RTT, s.MinRTT, s.P95RTT, s.MTU = c.path.LatestRTT, c.path.MinRTT, max(c.rtt.percentile95(), c.path.MinRTT), c.mtu.size
	if estimating, ok := c.controller.(interface{ Available() units.Rate }); ok {
		s.Available = estimating.Available()
	}
	return s
}

func (s *Sending) charge(limit congestion.Limit, d time.Duration) {
	switch limit {
	case congestion.LimitNone, congestion.LimitWindow:
		s.PathTime += d
	case congestion.LimitApp:
		s.AppTime += d
	case congestion.LimitReceiver:
		s.ReceiverTime += d
	case congestion.LimitHost:
		s.HostTime += d
	case congestion.LimitCap:
		s.CapTime += d
	}
}

// times lists the durations in the order of a Report frame, which has them after four numbers.
func (s *Sending) times() [reportCounters - 4]*time.Duration {
	return [...]*time.Duration{&s.RTT, &s.MinRTT, &s.P95RTT, &s.PathTime, &s.AppTime, &s.ReceiverTime, &s.HostTime, &s.CapTime}
}

func (c *Conn) appendReport(b []byte) []byte {
	s := c.account()
	counters := [reportCounters]int64{s.Packets, s.Lost, int64(s.MTU), int64(s.Available)}
	for i, d := range s.times() {
		counters[4+i] = int64(*d)
	}
	return wire.AppendReport(b, counters[:])
}

func (c *Conn) receiveReport(body []byte) {
	var counters [reportCounters]int64
	s := &c.peerSending
	if !wire.ParseReport(body, counters[:]) || counters[0] < s.Packets {
		return
	}
	s.Packets, s.Lost, s.MTU = counters[0], counters[1], int(min(counters[2], packet.MaxMTU))
	s.Available = units.Rate(counters[3])
	for i, d := range s.times() {
		*d = time.Duration(counters[4+i])
	}
}
