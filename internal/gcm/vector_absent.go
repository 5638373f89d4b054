//go:build !dpdk || !amd64

package gcm

// Vector reports whether batches go through libipsec-mb. In this build they never do.
func Vector() bool { return false }

// VectorFits reports whether this build and processor could use libipsec-mb.
func VectorFits() bool { return false }

type vectorKey struct{}

func newVectorKey([32]byte) vectorKey { return vectorKey{} }

func (vectorKey) run([]Message, bool) { panic("gcm: no vector code in this build") }
