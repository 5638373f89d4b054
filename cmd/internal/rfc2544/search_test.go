package rfc2544

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

func TestSearchFindsTheLimitWhateverTheHints(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const top = 1e7
		b := bracket{floor: 1, resolution: 0.005, whole: rapid.Bool().Draw(t, "whole")}
		limit := math.Pow(10, rapid.Float64Range(-1, 8).Draw(t, "limit"))
		truthful := rapid.Bool().Draw(t, "truthful")
		trials := 0
		got, _ := b.search(top, func(value float64) (finding, error) {
			if trials++; trials > 60 || value < b.floor || value > top || b.whole && value != math.Trunc(value) {
				t.Fatalf("trial %d is of %v", trials, value)
			}
			if truthful {
				return finding{holds: value <= limit, hint: limit}, nil
			}
			return finding{holds: value <= limit, hint: rapid.Float64Range(-top, 2*top).Draw(t, "hint")}, nil
		})
		want := min(limit, top)
		if b.whole {
			want = math.Floor(want)
		}
		if limit < b.floor {
			want = 0
		}
		if got > want || got*(1+b.resolution) < want || truthful && limit > top/100 && trials > 4 {
			t.Fatalf("found %v in %d trials, want %v", got, trials, want)
		}
	})
}
