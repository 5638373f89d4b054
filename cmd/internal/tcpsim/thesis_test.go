package tcpsim

import (
	"testing"
	"time"
)

// Tumbling windows gave the first two methods a few dozen estimates here, or none.
func TestEveryMethodWorksUnderTheThesissConditions(t *testing.T) {
	scores, err := Dumbbell{Flows: 50, RTT: 140 * time.Millisecond, Load: 0.5, Duration: 12 * time.Second, Seed: 1}.Score(nil)
	if err != nil {
		t.Fatal(err)
	}
	// The errors are those of the thesis's table 7.1; the last has a margin, for a different simulator.
	for i, want := range []Score{{Error: 0.265, Estimates: 500}, {Error: 0.164, Estimates: 20}, {Error: 0.13, Estimates: 100}} {
		if got := scores[i]; got.Error > want.Error || got.Estimates < want.Estimates {
			t.Errorf("got %+v, want %+v or better", got, want)
		}
	}
}
