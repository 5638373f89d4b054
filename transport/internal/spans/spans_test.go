package spans

import (
	"math/rand/v2"
	"testing"
)

func TestSetAgreesWithABitmap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var set Set
	var want uint64
	bitsOf := func(s Span) uint64 { return (1<<s.Len() - 1) << s.Start }
	for range 20_000 {
		if want != 0 && random.IntN(2) == 0 {
			taken := bitsOf(set.TakeLowest(1 + random.Uint64N(9)))
			if taken&want != taken || taken&want&-want == 0 {
				t.Fatalf("took %b from %b", taken, want)
			}
			want &^= taken
		} else {
			start := random.Uint64N(58)
			span := Span{start, start + 1 + random.Uint64N(5)}
			set.Add(span)
			want |= bitsOf(span)
		}
		var got uint64
		for i, span := range set {
			if got |= bitsOf(span); i > 0 && span.Start <= set[i-1].End {
				t.Fatalf("spans touch: %v", set)
			}
		}
		if got != want {
			t.Fatalf("%v is not %b", set, want)
		}
	}
}
