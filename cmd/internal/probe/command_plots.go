package probe

import (
	"slices"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/report"
)

// TrainSample keeps one train to show: the latest of those long enough to smooth.
type TrainSample struct{ train []estimator.Probe }

func (s *TrainSample) Consider(train []estimator.Probe) {
	const enough = 32
	// A burst sent back to back has no send gaps to compare with.
	paced := len(train) > 2 && train[len(train)-1].Sent > train[len(train)-2].Sent
	if paced && len(train) >= min(len(s.train), enough) || s.train == nil {
		s.train = train
	}
}

func (s *TrainSample) Plots() []report.Plot {
	const second = 1e9
	sent, received := report.Series{Name: "Sent", Kind: report.Reference}, report.Series{Name: "Received", Kind: report.Scatter}
	smoothed, delays := report.Series{Name: "Received, after BASS"}, report.Series{Name: "Delay"}
	var delay float64
	for i, gap := range estimator.AppendGaps(nil, s.train) {
		delay += gap.Receive - gap.Send
		sent.Add(float64(i+1), gap.Send/second)
		received.Add(float64(i+1), gap.Receive/second)
		delays.Add(float64(i+1), delay/second)
	}
	gaps, skipped := new(estimator.BASS).Smooth(s.train)
	for i, gap := range gaps {
		smoothed.Add(float64(skipped+i+1), gap.Receive/second)
	}
	if len(delays.Y) > 0 {
		least := slices.Min(delays.Y)
		for i := range delays.Y {
			delays.Y[i] -= least
		}
	}
	probes := report.Axis{Label: "Probe"}
	return []report.Plot{{
		Title:   "One train's gaps, before and after BASS",
		Caption: "Where the smoothed receive gaps stay above the send gaps, the train was faster than the available bandwidth.",
		X:       probes, Y: report.Axis{Label: "Gap", Unit: "s"}, Series: []report.Series{received, smoothed, sent},
	}, {
		Title: "The same train's queueing delay",
		X:     probes, Y: report.Axis{Label: "Delay above the least", Unit: "s"}, Series: []report.Series{delays},
	}}
}
