package gen

import (
	"encoding/binary"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// merger turns the streams into one sequence of packets. It reads no clock.
type merger struct {
	*Generator
	start units.Time
	// schedule orders scheduled, which holds the streams, or only the rotation if there is one.
	schedule  pacer.Schedule
	scheduled []*stream
	rotation  *rotation
	// link is when the wire is next free. A packet that is due sooner waits its
	// turn, and bears that later time: the sink should not blame the path for it.
	link     pacer.Clock
	byteTime float64
	// slipped says that no packet has been made since the schedule skipped a stall. The next
	// one gets no departure time: a port that is behind would otherwise send fillers for all
	// the skipped time.
	slipped bool
	// timesAll makes every packet a checkpoint, for its latency.
	timesAll bool
	ledger   ledger
	// sources holds the socket of each packet of the last batch.
	sources []int
	// remaining is what is left of the plan's count.
	remaining uint64
}

// begin schedules every stream. Flows start out of step, so that equal ones
// take turns instead of colliding.
func (m *merger) begin(start units.Time) {
	if m.start, m.scheduled = start, m.streams; m.rotation != nil {
		m.scheduled = []*stream{&m.rotation.stream}
	}
	if m.info.LinkRate > 0 && m.paced {
		m.byteTime = m.info.LinkRate.Nanos(1)
	}
	if m.remaining = m.plan.Count; m.remaining == 0 {
		m.remaining--
	}
	for i, s := range m.scheduled {
		s.start, s.stop = start.Add(s.flow.Start), units.Never
		s.clock.Reset(s.start)
		if s.flow.Duration > 0 {
			s.stop = s.clock.At().Add(s.flow.Duration)
		}
		if m.plan.Duration > 0 {
			s.stop = min(s.stop, start.Add(m.plan.Duration))
		}
		s.clock.Skip(s.steps[0].gap * float64(i) / float64(len(m.scheduled)))
		if s.clock.At() < s.stop {
			m.schedule.Set(i, s.clock.At())
		}
	}
}

// due returns the time of the next packet, which is never once all are made.
func (m *merger) due() units.Time {
	_, at := m.schedule.Peek()
	if m.remaining == 0 {
		return units.Never
	}
	return at
}

// slip skips a stall that is too long to make up: the flows that have begun carry on that much
// later, and still stop on time. It reports whether that ended any flow.
func (m *merger) slip(delay time.Duration, present units.Time) (ended bool) {
	m.ledger.slip(delay, present)
	m.slipped = true
	for i, s := range m.scheduled {
		if s.start > present || s.finished() {
			continue
		}
		s.clock.Skip(float64(min(delay, present.Sub(s.start))))
		ended = m.reschedule(i) || ended
	}
	return ended
}

// resumes reports whether a packet is the first after a slip, and already due.
func (m *merger) resumes(due, present units.Time) bool {
	slipped := m.slipped
	m.slipped = false
	return slipped && due <= present
}

func (s *stream) finished() bool { return s.packets == s.limit || s.clock.At() >= s.stop }

// reschedule gives a stream its next turn, or reports that it has finished.
func (m *merger) reschedule(id int) (finished bool) {
	s := m.scheduled[id]
	if s.finished() {
		m.schedule.Remove(id)
		return true
	}
	m.schedule.Set(id, s.clock.At())
	return false
}

// fill makes the packets that are due by horizon, and returns how many.
func (m *merger) fill(out []packet.Packet, present, horizon units.Time) (n int) {
	out = out[:min(uint64(len(out)), m.remaining)]
	for n < len(out) {
		id, at := m.schedule.Peek()
		if at > horizon {
			break
		}
		s, turn := m.streams[id], out[n:]
		if !m.paced {
			s.clock.Reset(max(present, at+1))
		}
		if m.schedule.Len() > 1 {
			turn = turn[:1]
		}
		made := m.take(s, turn, horizon)
		for i := n; m.sources != nil && i < n+made; i++ {
			out[i].Peer, m.sources[i] = s.route(s.packets - uint64(n+made-i))
		}
		n += made
		m.reschedule(id)
	}
	if n > 0 && m.resumes(out[0].At, present) {
		out[0].At, out[0].Picos = 0, 0
	}
	if m.remaining -= uint64(n); n > 0 && out[n-1].Tag == 0 {
		out[n-1].Tag = m.ledger.mark(nil)
	}
	return n
}

// take makes packets of one stream until out is full or the stream is past the horizon.
func (m *merger) take(s *stream, out []packet.Packet, horizon units.Time) (n int) {
	out = out[:min(uint64(len(out)), s.limit-s.packets)]
	horizon = min(horizon, s.stop-1)
	for ; n < len(out) && s.clock.At() <= horizon; n++ {
		p, step, leaves := &out[n], s.steps[s.next], s.clock
		wire := step.size + framing
		if m.paced {
			if m.link.At() > leaves.At() {
				leaves = m.link
			}
			m.link = leaves
			m.link.Skip(m.byteTime * float64(wire))
			if s.vary != nil {
				step.gap = s.vary(step)
			}
			s.clock.Skip(step.gap)
			p.At, p.Picos, p.Exact = leaves.At(), leaves.Picos(), true
		}
		counters := s.packets<<32 | uint64(uint32(leaves.At()))
		if m.raw && s.frames == nil {
			p.Data = p.Data[:step.size-fcsLen]
			if s.template.write(p.Data, counters); s.ranges != nil {
				s.template.count(p.Data)
			}
		} else {
			s.write(p, step.size, counters, m.noise != nil)
		}
		m.ledger.count(wire, leaves.At())
		if s.isTrain || m.timesAll || leaves.At() >= m.ledger.nextMark {
			p.Tag = m.ledger.mark(s)
		}
		s.packets++
		s.wire += uint64(wire)
		if s.next++; s.next == len(s.steps) {
			s.next = 0
		}
	}
	return n
}

// write fills in a captured frame, or a socket's payload. A socket's buffers hold
// nothing but earlier markers and zeros, unless they are dirty with noise.
func (s *stream) write(p *packet.Packet, size int, counters uint64, dirty bool) {
	if s.frames != nil {
		p.Data = p.Data[:size-fcsLen]
		clear(p.Data[copy(p.Data, s.frames[s.next]):])
		copy(p.Data, s.nextHop)
		return
	}
	p.Data = p.Data[:size-s.flow.overhead()]
	*(*[markerLen]byte)(p.Data) = s.marker
	binary.BigEndian.PutUint64(p.Data[markerCounters:], counters)
	if dirty {
		payload, _ := s.noise.slice(uint32(counters>>32), len(p.Data)-markerLen)
		copy(p.Data[markerLen:], payload)
	}
	p.TTL, p.DSCP = s.flow.TTL, s.flow.DSCP
}
