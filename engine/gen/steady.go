package gen

import (
	"encoding/binary"
	"math"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// isSteady reports whether the run is one fast, constant flow of whole frames.
// That is the line-rate case, where a packet has but a few nanoseconds to spare.
func (g *Generator) isSteady() bool {
	const slow = float64(markEvery / port.Batch) // A batch has only one checkpoint.
	s := g.streams[0]
	return g.raw && len(g.streams) == 1 && len(s.steps) == 1 && s.steps[0].gap < slow &&
		s.vary == nil && s.frames == nil && !s.isTrain
}

// takeSteady does what take does, for a run of frames that differ only in their
// number, their time and one field that counts. Its bookkeeping is done once.
func (m *merger) takeSteady(s *stream, out []packet.Packet, horizon units.Time) int {
	step, start := s.steps[0], s.clock.At()
	// Times from start, in nanoseconds with 32 bits of fraction.
	const one = 1 << 32
	offset, gap := uint64(s.clock.Picos())*one/1000, uint64(math.Round(step.gap*one))
	if span := uint64(horizon - start + 1); m.paced && span < one {
		out = out[:min(uint64(len(out)), (span*one-offset-1)/max(gap, 1)+1)]
	}
	t, length, number := &s.template, step.size-fcsLen, s.packets<<32
	if s.ranges != nil {
		out = out[:min(len(out), int(t.fastest.count-t.fastest.index))]
	}
	small := length <= cacheLine && t.noise == nil
	if small && t.length != length {
		t.resize(out[0].Data[:length])
	}
	for i := range out {
		p, at := &out[i], start+units.Time(offset>>32)
		if m.paced {
			p.At, p.Picos, p.Exact = at, uint16(offset%one*1000>>32), true
		}
		p.Data = p.Data[:length]
		counters := number | uint64(uint32(at))
		if !small {
			t.write(p.Data, counters)
		} else {
			// The smallest frames touch one cache line.
			*(*[cacheLine]byte)(p.Data[:cacheLine]) = *(*[cacheLine]byte)(t.bytes[:])
			tail := (*[2 + markerLen]byte)(p.Data[t.marker-2:])
			binary.BigEndian.PutUint16(tail[:], udpChecksum(t.sum, counters))
			binary.BigEndian.PutUint64(tail[2+markerCounters:], counters)
		}
		offset, number = offset+gap, number+one
	}
	if s.ranges != nil {
		t.count(out)
	}
	n, wire := uint64(len(out)), step.size+framing
	s.clock.Skip(step.gap * float64(n))
	s.packets, s.wire = s.packets+n, s.wire+n*uint64(wire)
	made := &m.ledger.made
	made.packets, made.wire, made.due = s.packets, s.wire, start+units.Time((offset-gap)>>32)
	return len(out)
}
