// Package suggest finds the name that a mistyped one was meant to be. It does no
// I/O.
package suggest

import (
	"fmt"
	"slices"
	"strings"
)

// Nearest returns the valid name closest to typed, or "" if none is close.
func Nearest(typed string, valid []string) string {
	fold := strings.NewReplacer("-", "", "_", "", " ", "")
	typed = strings.ToLower(fold.Replace(typed))
	best, least := "", max(1, min(3, (len(typed)+1)/3))+1
	for _, name := range valid {
		folded := strings.ToLower(fold.Replace(name))
		cost := distance(typed, folded)
		if min(len(typed), len(folded)) >= 3 && (strings.Contains(folded, typed) || strings.Contains(typed, folded)) {
			cost = min(cost, max(1, min(3, (len(typed)+1)/3)))
		}
		if cost < least {
			best, least = name, cost
		}
	}
	return best
}

// Hint ends an error message: it asks after the nearest name, or lists them all.
func Hint(typed string, valid []string) string {
	if name := Nearest(typed, valid); name != "" {
		return fmt.Sprintf("did you mean %q?", name)
	}
	return "choose from " + strings.Join(valid, ", ")
}

// OneOf returns an error with a hint unless typed is a valid name.
func OneOf(typed string, valid ...string) error {
	if slices.Contains(valid, typed) {
		return nil
	}
	return fmt.Errorf("%q is not known; %s", typed, Hint(typed, valid))
}

// distance counts the insertions, deletions, changes and swaps that turn a into b.
func distance(a, b string) int {
	older, above, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, above, row = above, row, older
		row[0] = i + 1
		for j := range len(b) {
			change := above[j]
			if a[i] != b[j] {
				change++
			}
			row[j+1] = min(change, above[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
