// Package spans keeps sets of numbers that mostly arrive in order. It does no I/O.
package spans

import "slices"

// Span is the numbers from Start up to, but not including, End.
type Span struct{ Start, End uint64 }

// Len returns how many numbers the span holds.
func (s Span) Len() uint64 { return s.End - s.Start }

// Contains reports whether n is in the span.
func (s Span) Contains(n uint64) bool { return s.Start <= n && n < s.End }

// Set is sorted spans that neither overlap nor touch.
type Set []Span

// Add puts a non-empty span in the set.
func (s *Set) Add(span Span) {
	set := *s
	if last := len(set) - 1; last >= 0 && set[last].End == span.Start {
		set[last].End = span.End
		return
	}
	first, _ := slices.BinarySearchFunc(set, span.Start, func(held Span, start uint64) int {
		if held.End < start {
			return -1
		}
		return 1
	})
	after := first
	for ; after < len(set) && set[after].Start <= span.End; after++ {
		span = Span{min(span.Start, set[after].Start), max(span.End, set[after].End)}
	}
	*s = slices.Replace(set, first, after, span)
}

// Prefix returns the first number that is not in the set.
func (s Set) Prefix() uint64 {
	if len(s) == 0 || s[0].Start > 0 {
		return 0
	}
	return s[0].End
}

// End returns one more than the highest number, or zero for an empty set.
func (s Set) End() uint64 {
	if len(s) == 0 {
		return 0
	}
	return s[len(s)-1].End
}

// KeepHighest forgets all but the n highest spans.
func (s *Set) KeepHighest(n int) {
	if extra := len(*s) - n; extra > 0 {
		*s = slices.Delete(*s, 0, extra)
	}
}

// TakeLowest removes and returns up to n of the lowest numbers of a non-empty set.
func (s *Set) TakeLowest(n uint64) Span {
	taken := (*s)[0]
	if taken.Len() > n {
		taken.End = taken.Start + n
		(*s)[0].Start = taken.End
	} else {
		*s = slices.Delete(*s, 0, 1)
	}
	return taken
}
