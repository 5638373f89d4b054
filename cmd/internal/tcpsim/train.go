package tcpsim

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	packetsPerFlow = 20_000
	windowsPerFlow = 100
)

// Score is how one method did on flows that it was not fitted to.
type Score struct {
	Method sabes.Method `json:"method"`
	// Error is the mean absolute error, as a share of capacity.
	Error float64 `json:"mean_error"`
	// Estimates counts the windows that the method accepted.
	Estimates int `json:"estimates"`
}

// TrainSABES fits the SABES networks to random flows, and scores each method on
// a fifth as many again.
func TrainSABES(ctx context.Context, flows int, seed uint64) (*sabes.Model, []Score, error) {
	random := rand.New(rand.NewPCG(seed, 2))
	var trainer sabes.Trainer
	err := eachFlow(ctx, flows, random, func(f observed) {
		f.feed(trainer.Flow(windowsPerFlow, f.truth), func(units.Time, units.Rate) {})
	})
	if err != nil {
		return nil, nil, err
	}
	model, err := trainer.Fit(seed)
	if err != nil {
		return nil, nil, err
	}
	scores := newScores()
	err = eachFlow(ctx, flows/5+1, random, func(f observed) { f.score(scores, model) })
	return model, scores, err
}

func newScores() []Score {
	return []Score{{Method: sabes.Plain}, {Method: sabes.NN}, {Method: sabes.KDE}}
}

// score adds the flow's estimates to each method's score.
func (f observed) score(scores []Score, model *sabes.Model) {
	for i := range scores {
		score := &scores[i]
		f.feed(sabes.New(score.Method, model), func(at units.Time, estimate units.Rate) {
			miss := math.Abs(float64((estimate - f.truth(at.Add(-100*time.Millisecond), at)) / f.capacity))
			score.Estimates++
			score.Error += (miss - score.Error) / float64(score.Estimates)
		})
	}
}

// observed is a flow as seen from one of its ends.
type observed struct {
	Trace
	capacity  units.Rate
	available func(from, to units.Time) units.Rate
	// lag is the time from the bottleneck to the observer.
	lag        time.Duration
	atReceiver bool
}

func eachFlow(ctx context.Context, count int, random *rand.Rand, visit func(observed)) error {
	for range count {
		config := randomFlow(random)
		trace, err := Run(config)
		if err != nil {
			return err
		}
		f := observed{trace, config.Path.Hops[1].Rate, trace.Path.Available, config.Return, random.IntN(3) == 0}
		if !f.atReceiver {
			f.lag *= 2
		}
		visit(f)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

func (f observed) truth(from, to units.Time) units.Rate {
	return f.available(max(from.Add(-f.lag), 0), max(to.Add(-f.lag), 1))
}

func (f observed) feed(e *sabes.Estimator, take func(units.Time, units.Rate)) {
	rtt, cause, missing := time.Duration(0), -1, 0
	deliver := func(at units.Time, segments int) {
		if estimate, ok := e.Ack(at, Wire*units.Bytes(segments), rtt); ok {
			take(at, estimate)
		}
	}
	for _, ack := range f.Acks {
		rtt += (ack.Arrived.Sub(f.Data[ack.Cause].Left) - rtt) / 8
		switch {
		case f.atReceiver:
			for _, p := range f.Data[cause+1 : ack.Cause+1] {
				if p.Arrived != units.Never {
					deliver(p.Arrived, 1)
				}
			}
		case ack.Number-missing == ack.Cause-cause:
			deliver(ack.Arrived, ack.Number-missing)
		default:
			e.Break()
		}
		cause, missing = ack.Cause, ack.Number
	}
}

// randomFlow draws a bulk flow: 10 Mb/s to 1 Gb/s, 0.2 to 140 ms, up to 90% cross traffic.
func randomFlow(random *rand.Rand) Config {
	between := func(low, high float64) float64 { return low * math.Pow(high/low, random.Float64()) }
	capacity := units.Rate(between(10e6, 1e9))
	rtt := time.Duration(between(0.2e6, 140e6))
	load := 0.9 * random.Float64()
	packetTime := capacity.TimeFor(Wire)
	narrow := link.Hop{
		Rate: capacity, Delay: rtt / 2,
		Buffer: max(capacity.BytesIn(time.Duration(between(3e6, 60e6))), 30*Wire),
		Cross: link.Cross{
			Pattern: pick(random, link.CBR, link.Smooth, link.Smooth, link.Bursty),
			Rate:    capacity * units.Rate(load),
			Size:    pick(random, Wire, Wire, 1000, 500),
		},
	}
	if random.IntN(2) == 0 {
		narrow.Burst = 2*Wire + 150
	}
	jitter := min(time.Duration(between(1e3, 20e3)), packetTime/3)
	config := Config{
		Path: link.Config{
			Hops:     []link.Hop{{Rate: capacity * pick[units.Rate](random, 2, 10, 100)}, narrow},
			Receiver: link.Receiver{Jitter: jitter},
			Seed:     random.Uint64(),
		},
		Return: rtt / 2, Jitter: jitter / 2,
		Duration: time.Duration(packetsPerFlow * float64(packetTime)),
		Burst:    int(between(1, 45)),
		AckEvery: pick(random, 1, 2, 2, 2, 4),
		Backoff:  pick(random, 0.5, 0.7),
	}
	if random.IntN(4) == 0 {
		config.Path.Receiver.Coalesce, config.Path.Receiver.Spacing = time.Duration(between(20e3, 150e3)), time.Microsecond
	}
	if random.IntN(3) == 0 { // as BBR: paced a little over its share, with twice the pipe in flight
		share := capacity * units.Rate(1-load)
		config.Backoff, config.MaxRate = 1, share*units.Rate(between(1, 1.3))
		config.MaxWindow = int(2*share.BytesIn(rtt)/Wire) + 3*config.Burst + 4
	}
	return config
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }
