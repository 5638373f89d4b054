package passive

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	flagFIN = 0x01
	flagSYN = 0x02
	flagRST = 0x04
	flagACK = 0x10

	protocolTCP = 6
	// tcpNeeded is the TCP header up to and including its flags.
	tcpNeeded = 14
)

// sequence is a TCP sequence number. Only differences mean anything.
type sequence uint32

func (s sequence) minus(t sequence) int  { return int(int32(s - t)) }
func (s sequence) after(t sequence) bool { return s.minus(t) > 0 }

// block is the sequence numbers from start up to, but without, end.
type block struct{ start, end sequence }

// segment is what analysis needs of one TCP packet.
type segment struct {
	at       units.Time
	from, to netip.AddrPort
	seq, ack sequence
	flags    uint8
	window   uint16
	// id is the IPv4 identification, or zero.
	id uint16
	// headers is the size of the IP and TCP headers.
	headers, payload int

	mss         int
	stamped     bool
	stamp, echo uint32
	sacks       [4]block
	sackCount   int
}

func (s *segment) has(flag uint8) bool { return s.flags&flag != 0 }

type verdict uint8

const (
	isTCP verdict = iota
	notTCP
	// cutShort means that the snap length hid the headers.
	cutShort
)

// decode fills s from a frame. It is written out, not left to gopacket, which
// rejects a header whose options the snap length has cut.
func (s *segment) decode(p *capture.Packet) verdict {
	*s = segment{at: p.Time}
	etherType, offset := p.Network()
	ip := p.Data[offset:]
	var (
		from, to netip.Addr
		length   int
		found    verdict
	)
	switch {
	case etherType == capture.IPv4 && len(ip) >= 20:
		const fragmentBits = 0x3fff
		s.headers = int(ip[0]&0x0f) * 4
		if ip[9] != protocolTCP || s.headers < 20 || binary.BigEndian.Uint16(ip[6:])&fragmentBits != 0 {
			return notTCP
		}
		length, s.id = int(binary.BigEndian.Uint16(ip[2:])), binary.BigEndian.Uint16(ip[4:])
		from, to = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	case etherType == capture.IPv6 && len(ip) >= 40:
		if s.headers, found = skipExtensions(ip); found != isTCP {
			return found
		}
		if length = int(binary.BigEndian.Uint16(ip[4:])); length > 0 {
			length += 40
		}
		from, to = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
	case etherType == capture.IPv4 || etherType == capture.IPv6:
		return cutShort
	default:
		return notTCP
	}
	if len(ip) < s.headers+tcpNeeded {
		return cutShort
	}
	if length == 0 { // left for the NIC to fill in, or over 64 KiB
		length = p.Length - offset
	}
	tcp := ip[s.headers:]
	size := int(tcp[12]>>4) * 4
	s.headers += size
	if s.payload = length - s.headers; size < 20 || s.payload < 0 || s.payload > maxPayload {
		return notTCP
	}
	s.from = netip.AddrPortFrom(from, binary.BigEndian.Uint16(tcp))
	s.to = netip.AddrPortFrom(to, binary.BigEndian.Uint16(tcp[2:]))
	s.seq, s.ack, s.flags = sequenceAt(tcp[4:]), sequenceAt(tcp[8:]), tcp[13]
	if len(tcp) >= 16 {
		s.window = binary.BigEndian.Uint16(tcp[14:])
	}
	if len(tcp) > 20 {
		s.readOptions(tcp[20:min(size, len(tcp))])
	}
	return isTCP
}

// maxPayload is beyond any offloaded segment.
const maxPayload = 1 << 20

func sequenceAt(b []byte) sequence { return sequence(binary.BigEndian.Uint32(b)) }

// skipExtensions returns where TCP begins in an IPv6 packet.
func skipExtensions(ip []byte) (int, verdict) {
	const hopByHop, routing, authentication, destination = 0, 43, 51, 60
	next, offset := ip[6], 40
	for next != protocolTCP {
		switch {
		case next != hopByHop && next != routing && next != authentication && next != destination:
			return 0, notTCP
		case len(ip) < offset+2:
			return 0, cutShort
		case next == authentication:
			next, offset = ip[offset], offset+(int(ip[offset+1])+2)*4
		default:
			next, offset = ip[offset], offset+(int(ip[offset+1])+1)*8
		}
	}
	return offset, isTCP
}

func (s *segment) readOptions(options []byte) {
	const end, pad, mss, sack, stamps = 0, 1, 2, 5, 8
	for len(options) >= 2 && options[0] != end {
		if options[0] == pad {
			options = options[1:]
			continue
		}
		size := int(options[1])
		if size < 2 || size > len(options) {
			return
		}
		switch value := options[2:size]; {
		case options[0] == mss && size == 4:
			s.mss = int(binary.BigEndian.Uint16(value))
		case options[0] == stamps && size == 10:
			s.stamped, s.stamp, s.echo = true, binary.BigEndian.Uint32(value), binary.BigEndian.Uint32(value[4:])
		case options[0] == sack:
			for ; len(value) >= 8 && s.sackCount < len(s.sacks); value = value[8:] {
				s.sacks[s.sackCount] = block{sequenceAt(value), sequenceAt(value[4:])}
				s.sackCount++
			}
		}
		options = options[size:]
	}
}
