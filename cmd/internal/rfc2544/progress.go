package rfc2544

import (
	"fmt"
	"io"
	"slices"
	"time"
)

// progress is a trial as it is shown while the tests go on.
type progress struct {
	Size string `json:"size"`
	trial
	// Left is an estimate of the seconds to the end.
	Left   float64 `json:"seconds_left,omitempty"`
	frames uint64
}

func (p progress) String() string {
	what, verdict := p.Asked.String(), string(p.Verdict)
	if p.frames > 0 {
		what = fmt.Sprint(p.frames, " frames")
	}
	switch {
	case p.Verdict == "":
		return fmt.Sprintf("%5s  %-7s  %13s  for %.0f s so far", p.Size, p.Test, what, p.Seconds)
	case p.Repeated:
		verdict = "to be repeated: " + p.Reason
	case p.Verdict == failed:
		verdict = p.Reason
	case p.Reason != "":
		verdict += ": " + p.Reason
	}
	return fmt.Sprintf("%5s  %-7s  %13s  %-24s  (about %v left)", p.Size, p.Test, what, verdict, time.Duration(p.Left*1e9).Round(time.Second))
}

// Text implements cli.Result.
func (p progress) Text(w io.Writer) { fmt.Fprintln(w, p) }

// agenda estimates the time left: at first from the usual number of trials of
// each kind, and then from how long the sizes so far have taken.
type agenda struct {
	phases []phase
	// done of all the sizes were finished by sizeBegan. The present one is in phase
	// number current, and has had that many trials in it.
	all, done, current, trials int
	began, sizeBegan, latest   time.Time
}

type phase struct {
	test   string
	trials int
	each   time.Duration
}

func newAgenda(s settings, sizes int, now time.Time) agenda {
	a := agenda{all: sizes, began: now, sizeBegan: now, latest: now}
	if s.brief < s.full {
		a.phases = []phase{{searching, 5, s.brief + leastWait}, {confirming, 1, s.full}}
	} else {
		a.phases = []phase{{confirming, 5, s.full + leastWait}}
	}
	if s.withLoss {
		a.phases = append(a.phases, phase{loading, 7, s.brief + leastWait})
	}
	if s.withBurst {
		a.phases = append(a.phases, phase{bursting, 8 * s.repeats, s.brief/8 + leastWait})
	}
	return a
}

func (a *agenda) nextSize() { a.done, a.current, a.trials, a.sizeBegan = a.done+1, 0, 0, a.latest }

// after takes in a trial that has just ended, and returns the time left.
func (a *agenda) after(t trial, now time.Time) time.Duration {
	if i := slices.IndexFunc(a.phases, func(p phase) bool { return p.test == t.Test }); i > a.current {
		a.current, a.trials = i, 0
	}
	if a.latest = now; !t.Repeated {
		a.trials++
	}
	var whole, rest time.Duration
	for i, p := range a.phases {
		whole += time.Duration(p.trials) * p.each
		if i == a.current {
			rest += time.Duration(max(p.trials-a.trials, 0)) * p.each
		} else if i > a.current {
			rest += time.Duration(p.trials) * p.each
		}
	}
	if a.done > 0 {
		whole = a.sizeBegan.Sub(a.began) / time.Duration(a.done)
	}
	return rest + whole*time.Duration(a.all-a.done-1)
}
