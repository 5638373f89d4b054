package gen

import (
	"slices"
	"testing"
	"time"
)

func TestASummaryOutlastsAFullQueue(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 10, Summary: true})
	if after := frames[len(frames)-1].At.Sub(frames[9].At); len(frames) < 10+3 || after < 150*time.Millisecond {
		t.Errorf("%d copies, the last after %v", len(frames)-10, after)
	}
}

func TestASummaryThatLacksAPartIsNotTheEnd(t *testing.T) {
	const flows = 60
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{Copies: flows, Count: 1})}, Summary: true})
	// The first part tells of the one flow that arrived, but not of all that did not.
	if got := newTape(slices.Concat(frames[:1], frames[flows:flows+1])).play(t, Sink{Duration: time.Second}); got.EndSeen || !got.Flows[0].EndSeen {
		t.Errorf("%+v; its first flow: %+v", got.Quality, got.Flows[0])
	}
}

func TestAFlowThatEndedBeforeTheSinkBeganIsNotLost(t *testing.T) {
	frames := recorded(t, Plan{Flows: []Flow{flow("1kpps", Flow{})}, Count: 100, Summary: true})
	p := newTape(frames[100:])
	p.now = frames[100].At
	if got := p.play(t, Sink{Duration: time.Second}); got.Lost != 0 || len(got.Flows) != 0 {
		t.Errorf("%+v", got)
	}
}
