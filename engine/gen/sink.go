package gen

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/udp"
	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// How long a sink with a count listens on, after the last packet.
const (
	// forSummary: the count is reached, and only the summary is missing.
	forSummary = 250 * time.Millisecond
	// forStragglers: the summaries show that the rest was sent.
	forStragglers = 250 * time.Millisecond
	// forMore: the generators have ended short of the count, and another may start;
	// or the packets' numbers reach the count, and no summary has come.
	forMore = 2 * time.Second
)

// Sink measures what generators send.
type Sink struct {
	// Duration and Count end the run, whichever comes first. Zero is no limit.
	// With a Count, the generators' summaries end it too, however many were lost.
	Duration time.Duration
	Count    uint64
	// Trace, unless it is nil, is called ten times a second, for a plot.
	Trace func(Interval)
}

// inlet is a port, and the arrivals that it has lent but that belong to a later interval.
type inlet struct {
	port    port.Port
	batch   [port.Batch]packet.Packet
	pending []packet.Packet
	// marks summarise sifted frames that arrived after pending.
	marks []burst.Mark
}

// Run receives on the ports, which share a clock, until a limit is reached or
// ctx ends. It calls each, unless it is nil, once a second. Any port but a UDP
// socket must be a raw one.
func (s Sink) Run(ctx context.Context, ports []port.Port, each func(Interval)) (Received, error) {
	first, info := ports[0], ports[0].Info()
	t := newTally(info.IO != "udp", first.Now())
	inlets := make([]inlet, len(ports))
	for i, p := range ports {
		inlets[i].port, t.ports = p, append(t.ports, udp.LocalAddr(p).Port())
	}
	if p, ok := ability[burst.Sifting](first); ok && len(ports) == 1 {
		if t.sifter = p.Sifter(); t.sifter != nil {
			defer t.sifter.Close()
		}
	}
	defer context.AfterFunc(ctx, first.Wake)()
	tickers := []*ticker{startTicker(time.Second, info.LinkRate, each)}
	if s.Trace != nil {
		tickers = append(tickers, startTicker(time.Second/10, info.LinkRate, s.Trace))
	}
	for _, ticker := range tickers {
		ticker.begin(t.listening)
	}
	end, err := s.listen(ctx, t, inlets, tickers)
	for _, ticker := range tickers {
		ticker.finish(end, t.totals(ports))
		ticker.stop()
	}
	return t.result(ports), err
}

// listen assigns packets to intervals by when they arrived, not by when they are read. It
// reads all that came before an interval's end, and only then closes that interval.
func (s Sink) listen(ctx context.Context, t *tally, inlets []inlet, tickers []*ticker) (end units.Time, err error) {
	ports := make([]port.Port, len(inlets))
	for i := range inlets {
		ports[i] = inlets[i].port
	}
	if end = units.Never; s.Duration > 0 {
		end = t.listening.Add(s.Duration)
	}
	for review := t.listening; ; {
		present := ports[0].Now()
		if ctx.Err() != nil {
			end = min(end, present)
		}
		edge := end
		for _, ticker := range tickers {
			edge = min(edge, ticker.next)
		}
		busy, err := t.drain(inlets, edge, s.Count)
		switch {
		case err != nil || t.goesOn:
			return min(present, edge), err
		case busy:
		case present >= end && edge == end:
			return end, nil
		case present >= edge:
			for _, ticker := range tickers {
				if ticker.next == edge {
					ticker.tick(edge, t.totals(ports))
				}
			}
		case s.Count > 0 && present >= review:
			if s.counted(t, present) {
				return present, nil
			}
			review = present.Add(10 * time.Millisecond)
		case len(ports) > 1:
			// The kernel stamps packets on the other ports while they wait.
			ports[0].Wait(min(edge, present.Add(time.Millisecond)))
		case s.Count > 0:
			ports[0].Wait(min(edge, review))
		default:
			ports[0].Wait(edge)
		}
	}
}

// counted reports whether the count is reached, or never will be.
func (s Sink) counted(t *tally, present units.Time) bool {
	ended, quiet := t.ended(), present.Sub(t.heard)
	if t.marked >= s.Count {
		return ended || quiet > forSummary
	}
	if quiet < forStragglers {
		return false
	}
	sum := t.totals(nil)
	allSent := sum.packets+sum.lost >= s.Count
	return ended && allSent || (ended || allSent) && quiet > forMore
}

// drain takes in arrivals from before edge, and reports whether any port may hold more.
func (t *tally) drain(inlets []inlet, edge units.Time, count uint64) (busy bool, err error) {
	const polls = 16
	for i := range inlets {
		in, more := &inlets[i], true
		for round := 0; round < polls && more; round++ {
			if len(in.pending)+len(in.marks) == 0 {
				arrived, _, err := in.port.Poll(in.batch[:], nil)
				if err != nil {
					return false, err
				}
				if in.pending = in.batch[:arrived]; t.sifter != nil {
					in.marks = t.sifter.Marks()
				}
			}
			n := len(in.pending)
			for n > 0 && in.pending[n-1].At >= edge {
				n--
			}
			if count == 0 || t.marked < count {
				t.add(in.pending[:n])
			} else {
				t.addUnmarked(in.pending[:n])
			}
			sifted := len(in.marks)
			for sifted > 0 && in.marks[sifted-1].At >= edge {
				sifted--
			}
			t.addMarks(in.marks[:sifted], count)
			in.pending, in.marks = in.pending[n:], in.marks[sifted:]
			more = n+sifted > 0 && len(in.pending)+len(in.marks) == 0
		}
		busy = busy || more
	}
	return busy, nil
}
