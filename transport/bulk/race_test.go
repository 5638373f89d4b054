//go:build race

package bulk

// The detector slows a sweep threefold, so it gets a sample. scripts/test also runs
// every case without it.
func init() { sweepStride = 7 }
