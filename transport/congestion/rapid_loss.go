// How rapid tells random loss from congestion. It counts runs of loss, not
// packets, so that one fade of a radio link is one event. Loss that comes with a
// queue is congestion, as in BLAST (Ha, 2009). A policer or a tiny buffer shows no
// queue, so such loss is put to a trial: the flow slows to what got through.
// Congestion then stops, and random loss goes on as before.

package congestion

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Runs are tolerated at twice their random rate and this much more for each packet.
	lossTolerance = 0.002
	// leastAlarm is how many runs beyond that raise the alarm. Chance does so once in some thousands.
	leastAlarm = 4
	// lossMargin is how far below its deliveries a losing flow goes.
	lossMargin = 0.02
	// mostRandomLoss is where BBR, too, stops coping.
	mostRandomLoss = 0.15
	// Other flows' congestion can pass for random loss, so loss above doubtfulLoss is tried again every few seconds.
	doubtfulLoss, retrialTime = 0.01, 3 * time.Second
	// A streak is streakRuns or more, at most streakGap packets apart. Its rate is a mean over streakMemory packets.
	streakRuns, streakGap, streakMemory = 3, 32, 256
)

// tally counts packets over some steps.
type tally struct {
	packets, lost, runs float64
	length              time.Duration
}

func (t *tally) add(s *step) {
	*t = tally{t.packets + float64(s.packets), t.lost + float64(s.lost), t.runs + float64(s.runs), t.length + s.length}
}
func (t *tally) runRatio() float64   { return t.runs / max(t.packets, 1) }
func (t *tally) lossRatio() float64  { return t.lost / max(t.packets, 1) }
func (t *tally) packetRate() float64 { return t.packets / max(t.length, 1).Seconds() }

// streak is a series of losses that came close together. A token bucket is empty,
// or a buffer full, at each of them, so what got through between them shows the
// limit's rate (Flach and others, 2016).
type streak struct {
	runs   int
	last   units.Time
	spared int // packets since the last loss
	// through counts the packets within all the streaks of an episode.
	through tally
}

func (k *streak) add(p *Packet) {
	if p.paused() {
		k.spared = streakGap + 1 // the bucket may have overflowed meanwhile
	}
	if !p.Lost {
		k.spared++
		return
	}
	if k.spared > streakGap || k.runs == 0 {
		k.runs = 1
	} else {
		k.runs += min(k.spared, 1)
		keep, t := 1-float64(k.spared+1)/streakMemory, &k.through
		*t = tally{t.packets*keep + float64(k.spared+1), t.lost*keep + 1, max(t.runs, float64(k.runs)), time.Duration(float64(t.length)*keep) + p.Sent.Sub(k.last)}
	}
	k.last, k.spared = p.Sent, 0
}

type lossModel struct {
	// random is the loss that does not depend on the rate; recent checks that it lasts.
	random, recent tally
	doubtful       bool
	// excess is a CUSUM of the runs beyond those tolerated. An episode lasts while it is above zero.
	excess  float64
	alarmed bool
	streak  streak

	// trial counts the packets sent since slowedAt, and reference is an earlier, faster trial.
	slowedAt         units.Time
	trial, reference tally
	// rateBefore is the rate at the last alarm, and best the highest of this series of trials.
	rateBefore, best units.Rate
}

// suspect reports whether there has lately been more loss than chance explains.
func (m *lossModel) suspect() bool { return m.excess >= leastAlarm/2 }

// deliveredShare leaves the random loss out of a loss ratio. Without an alarm, all of it is random.
func (m *lossModel) deliveredShare(lossRatio float64) float64 {
	if !m.alarmed {
		return 1
	}
	return min((1-lossRatio)/(1-m.random.lossRatio()), 1)
}

// observe returns the rate to go back to if the loss has proved random, or else zero.
func (m *lossModel) observe(now units.Time, s *step, queued bool, rate units.Rate) units.Rate {
	m.forget(s)
	m.count(s)
	if s.end <= m.slowedAt {
		return 0
	}
	if m.trial.add(s); !m.alarmed {
		return 0
	}
	was, is := m.reference.runRatio(), m.trial.runRatio()
	alike := !queued && is > was/2.5 && is < 2.5*was && max(m.trial.lossRatio(), m.reference.lossRatio()) < mostRandomLoss
	// Slowing by three times the loss ends it even if the flow has only a third of a policer.
	slowed := m.trial.packetRate() < m.reference.packetRate()*(1-min(3*is, 0.3)-lossMargin/2)
	switch {
	case alike && slowed && rate < m.rateBefore:
		best, a, b := m.best, m.trial, m.reference
		*m = lossModel{random: tally{packets: a.packets + b.packets, lost: a.lost + b.lost, runs: a.runs + b.runs}, doubtful: is > doubtfulLoss}
		return best
	case queued:
		m.reference, m.best = tally{}, 0
	case !alike || m.trial.packetRate() > m.reference.packetRate():
		m.reference = m.trial
	}
	m.slowedAt, m.rateBefore, m.best, m.trial = now, rate, max(m.best, rate), tally{}
	return 0
}

func (m *lossModel) count(s *step) {
	if s.end > m.slowedAt && m.trial.packets == 0 {
		m.excess = 0
	}
	// The more random loss there is, the larger its chance clusters.
	random := m.random.runRatio()
	alarm := min(leastAlarm+800*random, 3*leastAlarm)
	tolerated := random + min(random, 0.03) + lossTolerance
	m.excess = clamp(m.excess+float64(s.runs)-float64(s.packets)*tolerated, 0, alarm)
	if m.alarmed = m.excess == alarm && s.lost > 0; m.excess == 0 {
		m.streak.through = tally{}
	}
}

// forget lowers the random loss when it is doubtful, or the path has improved.
func (m *lossModel) forget(s *step) {
	if m.doubtful {
		m.random.packets *= 1 + min(ratio(s.length, retrialTime), 0.25)
	}
	if m.recent.add(s); m.random.runRatio()*m.recent.packets >= 30 {
		if m.recent.runRatio() < 0.6*m.random.runRatio() {
			m.random = m.recent
		}
		m.recent = tally{}
	}
}

// slower returns the rate to go to after an alarm: just below what got through. Under
// heavy loss, streaks tell that sooner than the mean of the deliveries.
func (m *lossModel) slower(through units.Rate, packet units.Bytes) units.Rate {
	if t := &m.streak.through; t.runs >= streakRuns && t.lossRatio() > mostRandomLoss+m.random.lossRatio() {
		through = units.Rate(8 * float64(packet) * t.packetRate() * m.deliveredShare(t.lossRatio()))
	}
	return max(min(m.rateBefore, through)*(1-lossMargin), slowest)
}

// A policed flow waits policedRounds before it believes trains again, and twice as long each further time.
const policedRounds, mostDoublings = 6, 7

// bucket is a limit that trains did not show. The token bucket of a policer or a
// shaper lets a short burst through at any rate, so there they always promise more.
type bucket struct {
	// rate is what got through, or zero if no such limit is known. No scouts are sent while it is.
	rate units.Rate
	// queues tells a shaper from a policer.
	queues bool
	// policed means that trains are ignored, until a time.
	policed   bool
	until     units.Time
	doublings int
}

func (b *bucket) drops() bool { return b.policed && !b.queues }

// meet notes the limit. Until it is proven, cruising trains may still fit.
func (b *bucket) meet(now units.Time, rate units.Rate, queues, proven bool, trip time.Duration) {
	b.rate, b.queues = rate, queues
	if proven && !b.policed {
		b.doublings = min(b.doublings+1, mostDoublings)
	}
	if proven || b.policed {
		b.policed, b.until = true, now.Add(policedRounds*max(trip, 2*shortRound)<<b.doublings)
	}
}

// review ends the wait, and forgets a limit that the deliveries or a queue disprove.
func (b *bucket) review(now units.Time, delivered units.Rate, full bool) {
	if full && (!b.queues || delivered < b.rate/2) {
		*b = bucket{}
	} else if delivered > 2*b.rate && !b.policed {
		*b = bucket{doublings: b.doublings} // a deep bucket can carry that much for a while
	}
	b.policed = b.policed && now <= b.until
}
