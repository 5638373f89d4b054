package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// unlimited is the rate of a link that is there only for its delay.
const unlimited = 1e4 * units.Gbps

func delayLine(delay time.Duration, seed uint64) link.Config {
	return link.Config{Hops: []link.Hop{{Rate: unlimited, Buffer: 1 << 50, Delay: delay}}, Seed: seed}
}

// flow is a Flow as it runs.
type flow struct {
	Flow
	run              *run
	sender, receiver *host
	out, in          *transport.Conn

	started bool
	wire    units.Bytes
	// reported holds the counts at the end of the last interval, and final those at Stop.
	reported, final counts
}

type counts struct {
	stream, wire units.Bytes
	sent, lost   int64
}

func (r *run) newFlow(config Flow, seed uint64) (*flow, error) {
	s, f := &r.scenario, &flow{Flow: config, run: r}
	// The part of the RTT that the shared hops do not make lies behind them.
	toSender := delayLine(f.RTT/2-s.delay(&config), seed)
	toReceiver := toSender
	toReceiver.Receiver = link.Receiver{Coalesce: s.Coalesce, Jitter: s.StampJitter}
	toReceiver.Reorder, toReceiver.Duplicate, toReceiver.ReorderBy = s.Reorder, s.Duplicate, s.ReorderBy
	toSender.Reorder, toSender.Duplicate, toSender.ReorderBy = s.ReverseReorder, s.ReverseDuplicate, s.ReorderBy
	var err error
	f.sender, f.receiver, err = r.network.newHosts(transport.Config{
		Controller: func() congestion.Controller {
			controller, _ := config.controller(seed, r.group(config.Group)) // Validate has made one
			return controller
		},
		MTU: s.MTU, LinkRate: f.LinkRate, Batch: s.Batch, MaxWindow: 1 << 50,
		HandshakeTimeout: 10 * longestRTT, IdleTimeout: longestRun,
	}, seed, toReceiver, toSender)
	if err != nil {
		return nil, err
	}
	f.sender.impair(s.Sender, r.zero, seed)
	f.receiver.impair(s.Receiver, r.zero, ^seed)
	// The handshake meets the path's delay and nothing else, so that every flow starts on time.
	for _, h := range []*host{f.sender, f.receiver} {
		quiet, err := r.network.newStage(delayLine(s.delay(&config), 0))
		if err != nil {
			return nil, err
		}
		h.route = []*stage{quiet}
	}
	f.out, err = f.sender.Connect(0, serverAddress, transport.Key{})
	r.network.wake(f.sender.id, 0)
	r.network.wake(r.network.add(f), r.zero.Add(f.Start))
	if mean := float64(s.SendJitter); mean > 0 {
		random := rand.New(rand.NewPCG(seed, 1))
		f.sender.lateness = func() time.Duration { return time.Duration(mean * random.ExpFloat64()) }
	}
	return f, err
}

// group returns the coupling of the flows that have that name for it, or nil for none.
func (r *run) group(name string) *congestion.Group {
	if name != "" && r.groups[name] == nil {
		r.groups[name] = new(congestion.Group)
		r.groups[name].SetSize(len(slices.DeleteFunc(slices.Clone(r.scenario.Flows), func(f Flow) bool { return f.Group != name })))
	}
	return r.groups[name]
}

func (f *flow) accept() error {
	if f.in = f.receiver.Accept(); f.in == nil {
		return fmt.Errorf("the handshake did not finish: %w", cmp.Or(f.out.Err(), transport.ErrClosed))
	}
	f.in.Discard()
	f.out.SetMaxRate(f.MaxRate, 0)
	f.run.network.wake(f.receiver.id, f.run.network.now)
	return nil
}

// join moves the connection to the shared hops.
func (f *flow) join() {
	there := f.run.forward[f.FirstHop-1 : f.LastHop]
	back := slices.Clone(f.run.reverse[f.FirstHop-1 : f.LastHop])
	if slices.Reverse(back); f.Reverse {
		there, back = back, there
	}
	f.sender.route, f.receiver.route = there, back
	f.receiver.arrived = func(size units.Bytes, queued time.Duration) {
		if f.started {
			f.wire += size
			f.run.queued.add(queued)
		}
	}
}

// act starts the flow, and later stops it.
func (f *flow) act(now units.Time) units.Time {
	f.run.network.wake(f.sender.id, now)
	if !f.started {
		f.started = true
		f.out.SendZeros(-1)
		return f.run.zero.Add(f.Stop)
	}
	f.final = f.counts()
	f.out.CloseWrite()
	return units.Never
}

func (f *flow) counts() counts {
	sending := f.out.Stats().Local
	return counts{f.in.Stats().Received, f.wire, sending.Packets, sending.Lost}
}

func (c counts) since(earlier counts, d time.Duration) FlowPeriod {
	return FlowPeriod{
		Goodput: units.RateOf(c.stream-earlier.stream, d), Wire: units.RateOf(c.wire-earlier.wire, d),
		Sent: c.sent - earlier.sent, Lost: c.lost - earlier.lost,
	}
}
