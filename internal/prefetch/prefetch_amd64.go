// Package prefetch has the one processor hint that Go cannot give.
package prefetch

// ForWriting asks for the cache lines of b, and does not wait for them.
//
//go:noescape
func ForWriting(b []byte)
