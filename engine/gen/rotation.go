package gen

import (
	"math"
	"slices"
	"sort"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/units"
)

// rotation is a plan whose frames repeat in a fixed cycle, in which the flows take strict
// turns. A port can build those itself from templates (see package burst), so the generator
// works once for each run of frames, not for each frame. It is scheduled as if it were one
// stream.
type rotation struct {
	stream
	dealer burst.Dealer
	// before[i] sums the cycle's steps that come before step i. The last sums them all.
	before []stretch
}

// stretch is the time, gaps included, and the wire bytes that some frames take.
type stretch struct {
	nanos float64
	wire  uint64
}

// rotates reports whether the streams take strict turns from start to end, so
// that no frame ever waits for another flow's.
func (g *Generator) rotates() bool {
	first, flows := g.streams[0], float64(len(g.streams))
	for _, s := range g.streams {
		if s.vary != nil || s.isTrain || s.flow.Replay != "" ||
			s.flow.Start != first.flow.Start || s.flow.Duration != first.flow.Duration || s.limit != first.limit ||
			len(s.steps) != len(first.steps) || !slices.Equal(s.template.fields(), first.template.fields()) {
			return false
		}
		if step := s.steps[0]; g.paced && flows > 1 && (len(s.steps) > 1 || step.gap != first.steps[0].gap ||
			g.info.LinkRate > 0 && g.info.LinkRate.Nanos(units.Bytes(step.size+framing)) > step.gap/flows*(1+overLink)) {
			return false
		}
	}
	return true
}

// loadRotation gives the port the plan's deck. It returns nil unless the plan
// rotates and the port can deal.
func (g *Generator) loadRotation(p port.Port) *rotation {
	loader, ok := ability[burst.Loader](p)
	if !ok || !g.raw || !g.rotates() {
		return nil
	}
	first, flows := g.streams[0], len(g.streams)
	r := &rotation{stream: stream{flow: first.flow, limit: math.MaxUint64}, before: []stretch{{}}}
	if first.limit < math.MaxUint64/maxFlows {
		r.limit = first.limit * uint64(flows)
	}
	deck := burst.Deck{Flows: flows, Fields: first.template.fields()}
	if g.noise != nil {
		deck.Noise, deck.NoiseStride, deck.NoiseBits = g.noise.bytes, noiseStride, noiseBits
	}
	var sum stretch
	var scratch [maxFrame]byte
	for i := range first.steps {
		for _, s := range g.streams {
			turn := step{s.steps[i].size, s.steps[i].gap / float64(flows)}
			deck.Cards = append(deck.Cards, s.template.card(scratch[:turn.size-fcsLen], turn.gap))
			sum = stretch{sum.nanos + turn.gap, sum.wire + uint64(turn.size+framing)}
			r.steps, r.before = append(r.steps, turn), append(r.before, sum)
		}
	}
	if r.dealer = loader.Load(&deck); r.dealer == nil {
		return nil
	}
	return r
}

// ahead returns what the next n frames take.
func (r *rotation) ahead(n int) stretch {
	length := len(r.steps)
	cycles, whole := (r.next+n)/length, r.before[length]
	from, to := r.before[r.next], r.before[(r.next+n)%length]
	return stretch{max(float64(cycles)*whole.nanos+to.nanos-from.nanos, 0), uint64(cycles)*whole.wire + to.wire - from.wire}
}

// dueIn returns when the frame that is n after the next one is due.
func (r *rotation) dueIn(n int) units.Time {
	clock := r.clock
	clock.Skip(r.ahead(n).nanos)
	return clock.At()
}

// nextRun does what fill does, for a rotation: it describes the frames that are
// due by horizon. The last is a checkpoint.
func (m *merger) nextRun(present, horizon units.Time) burst.Run {
	r := m.rotation
	most := min(m.remaining, r.limit-r.packets, burst.MaxRun)
	if m.timesAll {
		most = min(most, port.Batch)
	} else if r.packets == 0 {
		most = 1 // The run's length is measured from the first departure.
	}
	if !m.paced {
		r.clock.Reset(present)
	}
	run := burst.Run{Frames: int(most), At: r.clock.At(), Picos: r.clock.Picos(), Paced: m.paced, TimesEach: m.timesAll}
	if m.resumes(run.At, present) {
		run.Frames, run.Paced = 1, false
	}
	if last := min(horizon, r.stop-1, run.At.Add(markEvery)); m.paced && r.dueIn(run.Frames-1) > last {
		run.Frames = sort.Search(run.Frames, func(n int) bool { return n > 0 && r.dueIn(n) > last })
	}
	if m.timesAll {
		run.Tag = m.markEach(run.Frames)
	} else {
		run.Tag = m.markLast(run.Frames)
	}
	taken := r.ahead(run.Frames)
	r.clock.Skip(taken.nanos)
	r.packets, r.next = r.packets+uint64(run.Frames), (r.next+run.Frames)%len(r.steps)
	m.remaining -= uint64(run.Frames)
	m.reschedule(0)
	return run
}

// markLast counts the rotation's next frames, and returns a tag for the last.
func (m *merger) markLast(frames int) uint64 {
	r, made := m.rotation, &m.ledger.made
	made.packets, made.wire = made.packets+uint64(frames), made.wire+r.ahead(frames).wire
	made.size, made.due = r.steps[(r.next+frames-1)%len(r.steps)].size+framing, r.dueIn(frames-1)
	return m.ledger.mark(nil)
}

// markEach is markLast, but makes each of them a checkpoint.
func (m *merger) markEach(frames int) (tag uint64) {
	r := m.rotation
	start, offset, next, flow := r.clock.At(), float64(r.clock.Picos())/1000, r.next, r.next%len(m.streams)
	for range frames {
		s, step := m.streams[flow], r.steps[next]
		m.ledger.count(step.size+framing, start+units.Time(offset))
		tag = m.ledger.mark(s)
		s.packets++
		offset += step.gap
		if next++; next == len(r.steps) {
			next = 0
		}
		if flow++; flow == len(m.streams) {
			flow = 0
		}
	}
	return tag
}

// shareOut tells each stream what its part of the rotation has been.
func (r *rotation) shareOut(streams []*stream) {
	flows := uint64(len(streams))
	for i, s := range streams {
		s.start, s.packets, s.wire = r.start, (r.packets+flows-1-uint64(i))/flows, 0
		steps := uint64(len(s.steps))
		for j, step := range s.steps {
			s.wire += (s.packets + steps - 1 - uint64(j)) / steps * uint64(step.size+framing)
		}
	}
}
