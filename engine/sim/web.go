package sim

// Responsive cross traffic, after the SURGE load in Yin's dissertation (2017):
// transfers with log-normal sizes around 100 kB, from nine hosts. There are
// thousands each second, so each is only a Reno window and not a connection.

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	webHosts = 9
	// webHostShare is a host's link rate over the mean load of all.
	webHostShare = 0.4
	webPacket    = 1500 + packet.WireOverhead
	webMeanSize  = 100 * units.KB
	webSigma     = 1.5
	webWindow    = 10
	// webUsers bounds the transfers under way: users who are waiting ask for no more.
	webUsers = 90_000
)

type transfer struct {
	host              int
	start, recovered  units.Time
	unsent, inFlight  int
	window, threshold float64
}

// segment is one packet of a transfer, or the news of its fate.
type segment struct {
	transfer *transfer
	sent     units.Time
	lost     bool
}

type web struct {
	hop       *link.Path
	hosts     [webHosts]*link.Link[segment]
	news      *link.Link[segment]
	random    *rand.Rand
	meanPause float64
	nextStart units.Time
	active    int

	carried   units.Bytes
	durations *histogram
}

func (r *run) newWeb(hop *link.Path, config Hop, seed uint64) (w *web, err error) {
	w = &web{
		hop: hop, random: rand.New(rand.NewPCG(seed, 0)), meanPause: config.CrossRate.Nanos(webMeanSize),
		nextStart: r.zero, durations: &r.webTimes,
	}
	for i := range w.hosts {
		access := link.Hop{Rate: config.CrossRate * webHostShare, Buffer: 1 << 50}
		if w.hosts[i], err = link.New[segment](link.Config{Hops: []link.Hop{access}}); err != nil {
			return nil, err
		}
	}
	w.news, err = link.New[segment](delayLine(max(r.scenario.Flows[0].RTT-config.Delay, 0), 0))
	r.network.wake(r.network.add(w), r.zero)
	return w, err
}

func (w *web) act(now units.Time) units.Time {
	for w.nextStart <= now {
		w.begin(now)
		w.nextStart = w.nextStart.Add(time.Duration(w.meanPause * w.random.ExpFloat64()))
	}
	for w.news.Next() <= now {
		arrival, _ := w.news.Receive(now)
		w.hear(now, arrival.Handle)
	}
	next := w.nextStart
	for _, host := range &w.hosts {
		for host.Next() <= now {
			arrival, _ := host.Receive(now)
			w.cross(now, arrival.Handle)
		}
		next = min(next, host.Next())
	}
	return min(next, w.news.Next())
}

func (w *web) begin(now units.Time) {
	size := float64(webMeanSize) * math.Exp(webSigma*w.random.NormFloat64()-webSigma*webSigma/2)
	t := &transfer{
		host: w.random.IntN(webHosts), start: now, unsent: max(int(size/webPacket+0.5), 1),
		window: webWindow, threshold: math.Inf(1),
	}
	if w.active < webUsers {
		w.active++
		w.send(now, t)
	}
}

func (w *web) send(now units.Time, t *transfer) {
	for ; t.unsent > 0 && float64(t.inFlight+1) <= t.window; t.unsent-- {
		t.inFlight++
		w.hosts[t.host].Send(now, link.Frame{Size: webPacket}, segment{transfer: t, sent: now})
	}
}

// cross offers a segment to the shared hop. News of a loss comes with that of
// the packet before it, as duplicate ACKs would.
func (w *web) cross(now units.Time, s segment) {
	outcome := w.hop.Traverse(now, link.Frame{Size: webPacket})
	if s.lost = outcome.Fate != link.Delivered; !s.lost {
		w.carried += webPacket
	}
	w.news.Send(max(now, outcome.At), link.Frame{Size: packet.MinWire}, s)
}

func (w *web) hear(now units.Time, s segment) {
	t := s.transfer
	t.inFlight--
	switch {
	case s.lost:
		if t.unsent++; s.sent >= t.recovered {
			t.window = max(t.window/2, 1)
			t.threshold, t.recovered = t.window, now
		}
	case t.window < t.threshold:
		t.window++
	default:
		t.window += 1 / t.window
	}
	if w.send(now, t); t.inFlight == 0 {
		w.active--
		w.durations.add(now.Sub(t.start))
	}
}
