package boost

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
)

// Options control a fit. The same data and options give the same forest.
type Options struct {
	Trees int
	// Shrinkage is the share of its correction that each tree applies.
	Shrinkage float64
	// Tolerance is the error beyond which a row pulls no harder (pseudo-Huber
	// loss). For the second half of the trees, rows that are still off by
	// twice as much pull less (Cauchy loss): they are mostly beyond saving.
	Tolerance float64
	// Damping is a weight of rows with no error that is added to every node, so
	// that a leaf needs more rows than that to say much.
	Damping float32
	Seed    uint64
}

const (
	// Each tree sees this share of the rows and of the features.
	rowShare, featureShare = 0.4, 0.5
	// fewestRows is the smallest node worth splitting.
	fewestRows = 40
	// edgeSample is about how many rows choose the bins' edges.
	edgeSample = 20000
)

// Fit grows a forest on rows, which holds one equal run of features for each target.
func Fit(ctx context.Context, rows, targets []float32, o Options) (*Forest, error) {
	width := len(rows) / len(targets)
	forest := &Forest{base: float64(slices.Sorted(slices.Values(targets))[len(targets)/2])}
	for feature := range width {
		forest.edges = append(forest.edges, quantileEdges(rows[feature:], width))
	}
	g := grower{
		Options: o, width: width, random: rand.New(rand.NewPCG(o.Seed, 0)),
		binned: make([]uint8, len(rows), len(rows)+MaxFeatures), errors: make([]float64, len(targets)),
	}
	for i, target := range targets {
		binRow(g.binned[i*width:], rows[i*width:], forest.edges)
		g.errors[i] = float64(target) - forest.base
	}
	for len(forest.trees) < o.Trees || len(forest.trees)%lanes != 0 {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		forest.trees = append(forest.trees, g.next(2*len(forest.trees) >= o.Trees))
	}
	return forest, nil
}

func quantileEdges(column []float32, stride int) (e edges) {
	var values []float32
	for i := 0; i < len(column); i += stride * (1 + len(column)/stride/edgeSample) {
		values = append(values, column[i])
	}
	slices.Sort(values)
	for i := range e {
		e[i] = values[(i+1)*(len(values)-1)/bins]
	}
	return e
}

// moment sums the weighted errors and the weights of some rows.
type moment struct{ pull, weight float32 }

func (m moment) plus(n moment) moment  { return moment{m.pull + n.pull, m.weight + n.weight} }
func (m moment) minus(n moment) moment { return moment{m.pull - n.pull, m.weight - n.weight} }

func (o *Options) step(m moment) float32 { return m.pull / (m.weight + o.Damping) }
func (o *Options) gain(m moment) float32 { return m.pull * o.step(m) }

type member struct {
	start int32 // of its row in binned
	moment
}

// histogram holds a moment for each bin of each feature that the tree may use.
type histogram [][bins]moment

type grower struct {
	Options
	width  int
	random *rand.Rand
	binned []uint8
	errors []float64

	tree           tree
	features       []int
	members, spare []member
	histograms     [depth + 1]histogram
}

// row reads past the row's end, into the next one or spare capacity, to shed bounds checks.
func (g *grower) row(start int) *[MaxFeatures]uint8 {
	return (*[MaxFeatures]uint8)(g.binned[start : start+MaxFeatures])
}

// next fits one tree to the remaining errors, and takes its answers off them.
func (g *grower) next(late bool) tree {
	g.features = g.random.Perm(g.width)[:int(math.Ceil(featureShare*float64(g.width)))]
	slices.Sort(g.features)
	g.members = g.members[:0]
	for i, err := range g.errors {
		if g.random.Float64() < rowShare {
			ratio := err / g.Tolerance
			weight := 1 / math.Sqrt(1+ratio*ratio)
			if late {
				weight = 1 / (1 + ratio*ratio/4)
			}
			g.members = append(g.members, member{int32(i * g.width), moment{float32(weight * err), float32(weight)}})
		}
	}
	g.grow(1, 0, g.members, g.count(0, g.members))
	for i := range g.errors {
		row, node := g.row(i*g.width), uint(1)
		for range depth {
			node = g.tree.child(node, row)
		}
		g.errors[i] -= float64(g.tree.Leaves[node%leaves]) * leafStep
	}
	return g.tree
}

// count fills the level's histogram from members.
func (g *grower) count(level int, members []member) histogram {
	if g.histograms[level] == nil {
		g.histograms[level] = make(histogram, len(g.features))
	}
	h := g.histograms[level][:len(g.features)]
	clear(h)
	for _, m := range members {
		row := g.row(int(m.start))
		for i, feature := range g.features {
			cell := &h[i][row[uint8(feature)]%bins]
			*cell = cell.plus(m.moment)
		}
	}
	return h
}

func (g *grower) grow(node, level int, members []member, h histogram) {
	if len(members) < fewestRows {
		g.level(node, level, members)
		return
	}
	best, left, right := g.bestSplit(h)
	g.tree.Splits[node] = best
	if level == depth-1 {
		g.tree.Leaves[2*node-leaves], g.tree.Leaves[2*node+1-leaves] = g.leaf(left), g.leaf(right)
		return
	}
	sides := g.partition(members, best)
	// Count the smaller side only: the larger one is what remains of the parent.
	small := int(bit(len(sides[1]) < len(sides[0])))
	counted := g.count(level+1, sides[small])
	for i := range h {
		for bin := range bins {
			h[i][bin] = h[i][bin].minus(counted[i][bin])
		}
	}
	g.grow(2*node+small, level+1, sides[small], counted)
	g.grow(2*node+1-small, level+1, sides[1-small], h)
}

func (g *grower) leaf(m moment) int16 {
	steps := math.Round(float64(g.step(m)) * g.Shrinkage / leafStep)
	return int16(max(math.MinInt16, min(steps, math.MaxInt16)))
}

// level gives all the leaves under a node one value, so that its splits do not matter.
func (g *grower) level(node, level int, members []member) {
	var all moment
	for _, m := range members {
		all = all.plus(m.moment)
	}
	for i := node << (depth - level); i < (node+1)<<(depth-level); i++ {
		g.tree.Leaves[i-leaves] = g.leaf(all)
	}
}

// bestSplit sends every row left if no split gains anything.
func (g *grower) bestSplit(h histogram) (best split, left, right moment) {
	var all moment
	for _, cell := range &h[0] {
		all = all.plus(cell)
	}
	best, left = split{Bin: bins}, all
	most := g.gain(all)
	for i := range h {
		var below moment
		for bin, cell := range h[i][:bins-1] {
			below = below.plus(cell)
			if gain := g.gain(below) + g.gain(all.minus(below)); gain > most {
				most, best, left = gain, split{uint8(g.features[i]), uint8(bin)}, below
			}
		}
	}
	return best, left, all.minus(left)
}

// partition keeps the members in order, so that rows are read front to back.
func (g *grower) partition(members []member, s split) [2][]member {
	g.spare = g.spare[:0]
	left := members[:0]
	for _, m := range members {
		if g.binned[int(m.start)+int(s.Feature)] > s.Bin {
			g.spare = append(g.spare, m)
		} else {
			left = append(left, m)
		}
	}
	copy(members[len(left):], g.spare)
	return [2][]member{left, members[len(left):]}
}
