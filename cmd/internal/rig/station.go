package rig

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// announceEvery is well inside the time for which a switch remembers an address or a group.
const announceEvery = 30 * time.Second

// Station is a raw port that stands in for hosts. It answers ARP, neighbour
// discovery and ping for their addresses, in any VLAN, and keeps them announced.
// Every frame still reaches the caller.
type Station struct {
	port.Port
	Name string
	mac  net.HardwareAddr
	link units.Rate
	mtu  int

	table        *neighbour.Table
	announced    []host
	nextAnnounce units.Time
	polls        uint8
	out          [1]packet.Packet
}

// host is an address in a VLAN, or in none.
type host struct {
	addr netip.Addr
	vlan uint16
}

// NewStation takes over a raw port.
func NewStation(name string, p port.Port, mac net.HardwareAddr) *Station {
	info := p.Info()
	return &Station{
		Port: p, Name: name, mac: mac, link: info.LinkRate, mtu: info.MTU,
		table: neighbour.New(neighbour.MAC(mac), netip.Prefix{}, netip.Addr{}),
	}
}

// Info is the port's, with what the user said of its link.
func (s *Station) Info() port.Info {
	info := s.Port.Info()
	info.LinkRate, info.MTU = s.link, s.mtu
	return info
}

// Unwrap returns the port, for its own counters.
func (s *Station) Unwrap() port.Port { return s.Port }

// MAC returns the port's Ethernet address.
func (s *Station) MAC() net.HardwareAddr { return s.mac }

// LocalAddr is unset: each flow brings its own source.
func (s *Station) LocalAddr() netip.AddrPort { return netip.AddrPort{} }

// PathMTU returns the MTU that a router last said the path has, or zero.
func (s *Station) PathMTU() int { return s.table.PathMTU() }

// Host has the station answer for the addresses from first to last, which may be
// unset, or join the group that first is.
func (s *Station) Host(first, last netip.Addr, vlan uint16) {
	if !last.IsValid() {
		last = first
	}
	if !first.IsMulticast() {
		s.table.Claim(first, last)
	}
	// One address shows a switch where the port is.
	if !slices.ContainsFunc(s.announced, func(h host) bool {
		return h.vlan == vlan && (h.addr == first || !h.addr.IsMulticast() && !first.IsMulticast())
	}) {
		s.announced = append(s.announced, host{first, vlan})
		s.send(s.table.Announce(first), vlan)
		s.nextAnnounce = s.Now().Add(announceEvery)
	}
}

// Poll is the port's, and answers what is asked.
func (s *Station) Poll(in []packet.Packet, left []packet.Departure) (arrived, departed int, err error) {
	arrived, departed, err = s.Port.Poll(in, left)
	for i := range in[:arrived] {
		frame := in[i].Data
		switch {
		case len(frame) < ether.HeaderLen+ether.TagLen:
		case neighbour.Concerns(frame):
			s.send(s.table.Handle(frame, in[i].At), 0)
		case binary.BigEndian.Uint16(frame[12:]) == ether.TypeVLAN && neighbour.Concerns(frame[ether.TagLen:]):
			untagged := slices.Concat(frame[:12], frame[12+ether.TagLen:])
			s.send(s.table.Handle(untagged, in[i].At), binary.BigEndian.Uint16(frame[ether.HeaderLen:]))
		}
	}
	if s.polls++; len(s.announced) > 0 && s.polls%16 == 0 && s.Now() >= s.nextAnnounce {
		s.nextAnnounce = s.Now().Add(announceEvery)
		for _, h := range s.announced {
			s.send(s.table.Announce(h.addr), h.vlan)
		}
	}
	return arrived, departed, err
}

// lookup returns a neighbour's MAC address, or nil while it is still asking.
func (s *Station) lookup(own host, hop netip.Addr) net.HardwareAddr {
	mac, known, question := s.table.LookupAs(own.addr, hop.WithZone(""), s.Now())
	if !known {
		s.send(question, own.vlan)
		return nil
	}
	return mac[:]
}

// send queues a frame unless it is nil. One that finds no room will be asked for again.
func (s *Station) send(frame []byte, tag uint16) {
	if frame == nil || len(frame) > s.mtu+ether.HeaderLen || s.Reserve(s.out[:]) == 0 {
		return
	}
	data := append(s.out[0].Data[:0], frame[:12]...)
	if tag != 0 {
		data = binary.BigEndian.AppendUint32(data, ether.TypeVLAN<<16|uint32(tag))
	}
	s.out[0].Data = append(data, frame[12:]...)
	_ = s.Send(s.out[:]) // The next Poll reports a broken port.
}
