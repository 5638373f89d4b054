package edge

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/ether"
)

const (
	flagFIN = 0x01
	flagSYN = 0x02
	flagRST = 0x04
	flagACK = 0x10

	optionEnd        = 0
	optionPad        = 1
	optionMSS        = 2
	optionScale      = 3
	optionSACK       = 5
	optionTimestamps = 8
	optionMD5        = 19
	optionAO         = 29

	tcpHeaderLen = 20
	// largestScale is RFC 7323's limit, section 2.3.
	largestScale = 14
)

// serial is a sequence number or a timestamp, which wraps.
type serial uint32

func (s serial) minus(t serial) int  { return int(int32(s - t)) }
func (s serial) plus(n int) serial   { return s + serial(n) }
func (s serial) after(t serial) bool { return s.minus(t) > 0 }

func later(s, t serial) serial {
	if s.after(t) {
		return s
	}
	return t
}

func serialAt(data []byte) serial { return serial(binary.BigEndian.Uint32(data)) }

// flowKey names a connection. Its arrays hold the sender in each Direction.
type flowKey struct {
	addresses [2][16]byte
	ports     [2]uint16
	vlan      uint16
}

func (k *flowKey) sender(d Direction) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(k.addresses[d]).Unmap(), k.ports[d])
}

// segment is a parsed TCP segment, which still lies in its frame.
type segment struct {
	key flowKey
	// ip and header are the IP and TCP headers.
	ip, header    []byte
	payload, wire int
	flags, dscp   uint8
	seq, ack      serial
	// delivered is the highest byte acknowledged, selectively or not.
	delivered serial

	mss         int
	scale       uint8
	scales      bool
	stamp, echo serial
	stamped     bool
	// signed means that a signature covers the window, so it must not change.
	signed bool
}

// parse reports whether the frame is a whole, well-formed TCP segment.
func (s *segment) parse(frame []byte, d Direction) bool {
	layout, ok := ether.Parse(frame)
	if !ok || layout.Protocol != ether.TCP || layout.End-layout.Transport < tcpHeaderLen {
		return false
	}
	tcp := frame[layout.Transport:layout.End]
	length := int(tcp[12]>>4) * 4
	if length < tcpHeaderLen || length > len(tcp) {
		return false
	}
	*s = segment{
		ip: frame[layout.Network:layout.Transport], header: tcp[:length], payload: len(tcp) - length, wire: ether.WireSize(len(frame)),
		flags: tcp[13], dscp: layout.DSCP(frame), seq: serialAt(tcp[4:]), ack: serialAt(tcp[8:]), delivered: serialAt(tcp[8:]),
	}
	source, destination := layout.Addresses(frame)
	s.key.addresses[d], s.key.addresses[d.reverse()] = source.As16(), destination.As16()
	s.key.ports[d], s.key.ports[d.reverse()] = binary.BigEndian.Uint16(tcp), binary.BigEndian.Uint16(tcp[2:])
	s.key.vlan = layout.VLAN
	return s.parseOptions(tcp[tcpHeaderLen:length])
}

func (s *segment) parseOptions(options []byte) bool {
	for len(options) > 0 && options[0] != optionEnd {
		if options[0] == optionPad {
			options = options[1:]
			continue
		}
		if len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
			return false
		}
		switch kind, value := options[0], options[2:options[1]]; {
		case kind == optionMSS && len(value) == 2:
			s.mss = int(binary.BigEndian.Uint16(value))
		case kind == optionScale && len(value) == 1:
			s.scale, s.scales = min(value[0], largestScale), true
		case kind == optionTimestamps && len(value) == 8:
			s.stamp, s.echo, s.stamped = serialAt(value), serialAt(value[4:]), true
		case kind == optionSACK:
			for ; len(value) >= 8; value = value[8:] {
				s.delivered = later(s.delivered, serialAt(value[4:]))
			}
		case kind == optionMD5 || kind == optionAO:
			s.signed = true
		}
		options = options[options[1]:]
	}
	return true
}

func (s *segment) has(flag uint8) bool { return s.flags&flag != 0 }

// end is the sequence number that acknowledges the segment.
func (s *segment) end() serial {
	if s.has(flagSYN | flagFIN) {
		return s.seq.plus(s.payload + 1)
	}
	return s.seq.plus(s.payload)
}

// window returns the field as it stands, unscaled.
func (s *segment) window() int { return int(binary.BigEndian.Uint16(s.header[14:])) }

func (s *segment) setWindow(field int) { ether.Rewrite(s.header[14:], s.header[16:], uint16(field)) }

// Values of the IP header's ECN field (RFC 3168, section 5).
const notCapable, congested = 0, 3

func (s *segment) ecn() uint8 {
	if s.ip[0]>>4 == 6 {
		return s.ip[1] >> 4 & 3
	}
	return s.ip[1] & 3
}

func (s *segment) setCongested() {
	if s.ip[0]>>4 == 6 {
		s.ip[1] |= congested << 4
		return
	}
	ether.Rewrite(s.ip, s.ip[10:], binary.BigEndian.Uint16(s.ip)|congested)
}
