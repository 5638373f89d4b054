package passive

import (
	"encoding/binary"
	"net/netip"

	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	flagFIN = 0x01
	flagSYN = 0x02
	flagRST = 0x04
	flagPSH = 0x08
	flagACK = 0x10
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
	route    dissect.Route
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

// maxPayload is beyond any offloaded segment.
const maxPayload = 1 << 20

// read fills s from a frame that holds TCP.
func (s *segment) read(f *dissect.Frame, at units.Time) {
	tcp := f.Data[f.Transport:]
	*s = segment{at: at, seq: sequenceAt(tcp[4:]), ack: sequenceAt(tcp[8:]), flags: tcp[13], route: f.Route()}
	s.from, s.to = f.Ends()
	s.headers = f.Transport - f.Network + int(tcp[12]>>4)*4
	s.payload = min(f.End-f.Network-s.headers, maxPayload)
	if !f.IPv6 {
		s.id = binary.BigEndian.Uint16(f.Data[f.Network+4:])
	}
	if len(tcp) >= 16 {
		s.window = binary.BigEndian.Uint16(tcp[14:])
	}
	for kind, value := range f.TCPOptions() {
		switch {
		case kind == dissect.OptionMSS && len(value) == 2:
			s.mss = int(binary.BigEndian.Uint16(value))
		case kind == dissect.OptionStamps && len(value) == 8:
			s.stamped, s.stamp, s.echo = true, binary.BigEndian.Uint32(value), binary.BigEndian.Uint32(value[4:])
		case kind == dissect.OptionSACK:
			for ; len(value) >= 8 && s.sackCount < len(s.sacks); value = value[8:] {
				s.sacks[s.sackCount] = block{sequenceAt(value), sequenceAt(value[4:])}
				s.sackCount++
			}
		}
	}
}

func sequenceAt(b []byte) sequence { return sequence(binary.BigEndian.Uint32(b)) }
