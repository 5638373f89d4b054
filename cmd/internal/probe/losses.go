package probe

// A lost probe counts against a stream only if the stream's rate caused it.
// There are four kinds:
//
//	background  a slow stream loses as many           not counted
//	outage      one run, far longer than the others   not counted
//	overflow    spread out, behind a full queue       counted
//	policing    spread out, with no queue             counted, once the bucket is empty

import (
	"slices"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/stats"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// spreadRuns is how many separate runs make losses a pattern and not an accident.
	spreadRuns = 5
	// A stream that loses more than mostlyLost is too thin to show a queue.
	mostlyLost = 0.6
	// slightLoss changes no answer, whatever its cause.
	slightLoss = 0.005
	// mostBackground is more than a usable path loses by itself.
	mostBackground = 0.3
)

// run is a stretch of a train that was dropped.
type run struct{ from, to int }

func lossRuns(t train) (runs []run) {
	for i, p := range t {
		if last := len(runs) - 1; dropped(p) && last >= 0 && runs[last].to == i {
			runs[last].to++
		} else if dropped(p) {
			runs = append(runs, run{i, i + 1})
		}
	}
	return runs
}

// withoutOutages returns a copy in which the probes of outages only lack their stamps.
func withoutOutages(t train) train {
	runs, longest := lossRuns(t), 2.0
	if len(runs) >= spreadRuns {
		lengths := make([]float64, len(runs))
		for i, r := range runs {
			lengths[i] = float64(r.to - r.from)
		}
		longest += 3 * stats.Median(lengths)
	}
	t = slices.Clone(t)
	for _, r := range runs {
		for i := r.from; i < r.to && float64(r.to-r.from) > longest; i++ {
			t[i].Arrived = unstamped
		}
	}
	return t
}

// fromFirstDrop returns the rest of a train from its first dropped probe, if any.
func fromFirstDrop(t train) train {
	if i := slices.IndexFunc(t, dropped); i >= 0 {
		return t[i:]
	}
	return nil
}

// passRate is the rate at which a train's probes got through, by the sender's
// clock alone. It allows for one more, so it is never zero.
func passRate(t train) units.Rate {
	s := spanOf(t)
	return min(s.rate(), units.Rate((s.bytes-s.dropped+float64(t[0].Size))*8e9/s.send))
}

// learnBackground measures the loss that the path has without our help, by a
// stream too slow to be the cause, the first time that it matters.
func (s *session) learnBackground(trains []train) error {
	rate, matters := s.guess, false
	for _, t := range trains {
		if rest := fromFirstDrop(t); len(rest) > shortestPiece {
			rate = min(rate, passRate(rest))
		}
		matters = matters || spanOf(withoutOutages(t)).loss() > slightLoss && len(lossRuns(t)) > 1
	}
	if !matters || s.knowsBackground {
		return nil
	}
	const most, size, longest = 200, 200, 100 * time.Millisecond
	count := max(listenProbes, min(int((rate/4).BytesIn(longest)/size), most))
	slow, err := s.send(0, new(plan).add(count, size, rate/4, 0))
	if len(slow) > 0 {
		if loss := spanOf(withoutOutages(slow[0])).loss(); loss < mostBackground {
			s.background, s.knowsBackground = loss, true
		}
	}
	return err
}

// losesMore reports whether a span lost clearly more than the background.
func (s *session) losesMore(of span) bool {
	return of.loss() > 2*s.background+clearLoss && of.loss()*float64(of.probes) >= spreadRuns
}

// policedRate returns the rate to which a policer held a round, or zero.
func (s *session) policedRate(trains []train) units.Rate {
	var rates []float64
	for _, t := range trains {
		rest := fromFirstDrop(t)
		if len(rest) < shortestPiece {
			continue
		}
		loss := spanOf(rest).loss()
		switch spread := len(lossRuns(withoutOutages(rest))) >= spreadRuns; {
		case loss > 0.75 && !spread:
			// An outage looks the same, but seldom strikes twice.
			if s.blackouts++; s.blackouts < 2 {
				continue
			}
		case !spread || loss < 3*s.background+0.04 || loss < mostlyLost && s.dropsBehindQueue(t):
			continue
		}
		rates = append(rates, float64(passRate(rest)))
	}
	if len(rates) == 0 {
		return 0
	}
	return units.Rate(stats.Median(rates))
}

// dropsBehindQueue reports whether the probes that followed drops had waited.
func (s *session) dropsBehindQueue(t train) bool {
	var after train
	for _, run := range lossRuns(t) {
		after = append(after, t[run.to:min(run.to+1, len(t))]...)
	}
	waits, all := slices.Sorted(slices.Values(delays(after))), slices.Sorted(slices.Values(delays(t)))
	if len(waits) == 0 {
		return false
	}
	queued := all[0] + 3*s.guess.Nanos(t[0].Size)
	// A buffer may be no deeper than the noise. Even so its drops spare the least delayed probes, and a policer's do not.
	return stats.Median(waits) > queued+2*float64(s.noise) || waits[len(waits)/10] > max(queued, all[len(all)*3/10])
}

// spentTokens returns the most by which the probes so far ever got ahead of a
// rate, and how far the last one was. If a policer has that rate, the most is its bucket.
func spentTokens(trains [][]estimator.Probe, rate units.Rate) (most, ahead units.Bytes) {
	last := trains[0][0].Sent
	for _, t := range trains {
		for _, p := range t {
			if !dropped(p) {
				ahead = max(ahead-rate.BytesIn(p.Sent.Sub(last)), 0) + p.Size
				last, most = p.Sent, max(most, ahead)
			}
		}
	}
	return most, ahead
}
