// Package boost fits and evaluates gradient-boosted regression trees (Friedman,
// "Greedy Function Approximation", 2001) on binned features.
package boost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

const (
	// MaxFeatures is the widest row.
	MaxFeatures = 256
	// bins is the number of values that a feature is reduced to.
	bins = 128
	// depth is that of every tree. Complete trees need no child pointers.
	depth  = 7
	leaves = 1 << depth
	// lanes is how many trees are walked at once, so that their loads overlap.
	lanes = 4
	// leafStep is the value of one unit of a stored leaf.
	leafStep = 1.0 / (1 << 15)
	maxTrees = 1 << 14
)

// edges are the rising upper bounds of a feature's bins. The last is not used.
type edges [bins]float32

// binRow finds each feature's bin by binary search. The searches go in step, so that their loads overlap.
func binRow(row []uint8, features []float32, all []edges) {
	row, features = row[:len(all)], features[:len(all)]
	for step := uint8(bins / 2); step > 0; step /= 2 {
		for i := range all {
			row[i] += step & -bit(features[i] > all[i][(row[i]+step-1)%bins])
		}
	}
}

// bit compiles to a flag move, not to a branch that would be mispredicted.
func bit(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

// split sends a row right if its bin exceeds Bin.
type split struct{ Feature, Bin uint8 }

// tree holds its splits as a heap: the root is 1, and the children of n are 2n and 2n+1.
type tree struct {
	Splits [leaves]split
	Leaves [leaves]int16
}

func (t *tree) child(node uint, row *[MaxFeatures]uint8) uint {
	s := t.Splits[node%leaves]
	return 2*node + uint(bit(row[s.Feature] > s.Bin))
}

// Forest is a fitted model. It is safe for concurrent use.
type Forest struct {
	base  float64
	edges []edges
	trees []tree // a multiple of lanes
}

// Predict returns the forest's value for one row. It does not allocate.
func (f *Forest) Predict(features []float32) float64 {
	var row [MaxFeatures]uint8
	binRow(row[:], features, f.edges)
	sum := 0
	for rest := f.trees; len(rest) >= lanes; rest = rest[lanes:] {
		t := (*[lanes]tree)(rest)
		a, b, c, d := uint(1), uint(1), uint(1), uint(1)
		for range depth {
			a, b, c, d = t[0].child(a, &row), t[1].child(b, &row), t[2].child(c, &row), t[3].child(d, &row)
		}
		sum += int(t[0].Leaves[a%leaves]) + int(t[1].Leaves[b%leaves]) + int(t[2].Leaves[c%leaves]) + int(t[3].Leaves[d%leaves])
	}
	return f.base + float64(sum)*leafStep
}

type header struct {
	Features, Trees uint32
	Base            float64
}

// Write stores the forest. The caller's own format carries the version.
func (f *Forest) Write(w io.Writer) error {
	for _, part := range []any{header{uint32(len(f.edges)), uint32(len(f.trees)), f.base}, f.edges, f.trees} {
		if err := binary.Write(w, binary.LittleEndian, part); err != nil {
			return err
		}
	}
	return nil
}

// Read loads what Write stored, which must take rows of the given length. No
// content can make Predict go out of bounds.
func Read(r io.Reader, features int) (*Forest, error) {
	var h header
	if err := binary.Read(r, binary.LittleEndian, &h); err != nil {
		return nil, fmt.Errorf("it is cut short: %w", err)
	}
	if int(h.Features) != features || h.Trees > maxTrees || h.Trees%lanes != 0 || math.IsNaN(h.Base) || math.IsInf(h.Base, 0) {
		return nil, errors.New("its header is damaged")
	}
	f := &Forest{base: h.Base, edges: make([]edges, h.Features), trees: make([]tree, h.Trees)}
	for _, part := range []any{f.edges, f.trees} {
		if err := binary.Read(r, binary.LittleEndian, part); err != nil {
			return nil, fmt.Errorf("it is cut short: %w", err)
		}
	}
	return f, nil
}
