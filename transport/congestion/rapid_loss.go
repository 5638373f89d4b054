package congestion

// How rapid tells random loss from congestion. BLAST (Ha, 2009) asks whether a
// queue came with the loss. That settles the case when one did, but a policer or
// a tiny buffer drops packets with no queue to show. So a loss with no queue is
// put to a test: the flow slows by more than it was losing. Congestion then
// stops, and random loss goes on as before.

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Loss is tolerated up to twice the random rate and this much more.
	lossTolerance = 0.003
	// lossMargin is how far below its deliveries a losing flow goes.
	lossMargin     = 0.03
	mostRandomLoss = 0.2
	// Light loss from the very start is taken for random with no test: a start-up
	// that overshoots loses heavily.
	earlyPackets, earlyLoss = 2000, 0.08
)

// verdict is what a sample's losses have settled.
type verdict uint8

const (
	noVerdict         verdict = iota
	overflow                  // a queue came with the loss
	dropsWithoutQueue         // the flow must slow down, and see
	randomLoss                // it slowed down for nothing
)

// tally counts packets over a run of samples.
type tally struct {
	packets, lost int
	bytes         units.Bytes
	sending       time.Duration
}

func (t *tally) add(s *sample) {
	*t = tally{t.packets + s.packets, t.lost + s.lost, t.bytes + s.bytes, t.sending + s.sending}
}
func (t *tally) loss() float64    { return ratio(t.lost, max(t.packets, 1)) }
func (t *tally) rate() units.Rate { return rateOver(t.bytes, t.sending) }

type lossJudge struct {
	// random is the loss ratio that does not depend on the rate.
	random float64
	// excess is a CUSUM of losses over those tolerated.
	excess float64
	lossy  bool

	// The test: packets sent before slowedAt, and those sent since.
	slowedAt      units.Time
	before, after tally
	recent        tally
	// rateBefore is the rate that was given up for loss that proved random.
	rateBefore units.Rate
}

// observe sets lossy if the sample lost more than chance explains.
func (j *lossJudge) observe(now units.Time, s *sample, queued bool) verdict {
	j.forget(s)
	// The more random loss there is, the larger its chance clusters.
	alarm := min(4+400*j.random, 10)
	if j.slowedAt != 0 && j.random == 0 && s.packets <= shortestTrain {
		alarm = 1.5 // a slow flow that has met a limit before cannot afford to wait for more
	}
	over := float64(s.lost) - float64(s.packets)*(2*j.random+lossTolerance)
	j.excess = clamp(j.excess+over, 0, alarm)
	j.lossy = over > 0 && j.excess == alarm

	if j.lossy && queued {
		j.slowedAt, j.before, j.after = now, tally{}, tally{}
		return overflow
	}
	if s.begin < j.slowedAt {
		j.before.add(s)
		return noVerdict
	}
	if j.after.add(s); !j.lossy {
		return noVerdict
	}
	if float64(j.after.lost) < alarm {
		j.lossy = false
		return noVerdict
	}
	if first := j.slowedAt == 0 && j.random == 0; first && j.after.packets < earlyPackets && ratio(s.lost, s.packets) < earlyLoss {
		*j = lossJudge{random: min(j.after.loss(), earlyLoss/4)}
		return noVerdict
	}
	if j.persisted() {
		// The more loss is to be tolerated, the more it takes to prove it random.
		if float64(j.after.lost) < alarm+400*j.after.loss() {
			j.lossy = false
			return noVerdict
		}
		*j = lossJudge{random: j.after.loss(), rateBefore: j.before.rate()}
		return randomLoss
	}
	j.slowedAt, j.before, j.after = now, tally{}, tally{}
	j.before.add(s)
	// Perhaps it was wrong to call the loss random. If not, the test will say so again.
	j.random /= 2
	return dropsWithoutQueue
}

// persisted reports whether slowing down left the loss as it was.
func (j *lossJudge) persisted() bool {
	was, is := j.before.loss(), j.after.loss()
	slowed := float64(j.after.rate()) < float64(j.before.rate())*(1-is-lossMargin/3)
	return j.before.packets > 0 && slowed && is > was/2 && is > lossTolerance/2 && is < mostRandomLoss
}

// forget lowers the random loss ratio when the path has improved.
func (j *lossJudge) forget(s *sample) {
	if j.recent.add(s); j.random*float64(j.recent.packets) < 30 && j.random > 0 {
		return
	}
	if j.recent.loss() < 0.7*j.random {
		j.random = (j.random + j.recent.loss()) / 2
	}
	j.recent = tally{}
}
