package sabes

import (
	"math"
	"math/rand/v2"
)

// A network has two hidden layers of rectified units and one output. For two
// classes, one logistic output is the same as the thesis's softmax pair.
const hidden = 24

var layerSizes = [...]int{inputs, hidden, hidden, 1}

const weightCount = (inputs+1)*hidden + (hidden+1)*hidden + hidden + 1

// network holds, for each unit in turn, its input weights and then its bias.
type network []float64

// activity is the output of every unit, with the inputs as layer zero.
type activity [len(layerSizes)][hidden]float64

func (n network) forward(in [inputs]float64, a *activity) float64 {
	copy(a[0][:], in[:])
	for layer := 1; layer < len(layerSizes); layer++ {
		below := a[layer-1][:layerSizes[layer-1]]
		for unit := range layerSizes[layer] {
			sum := n[len(below)]
			for i, x := range below {
				sum += n[i] * x
			}
			if sum < 0 && layer < len(layerSizes)-1 {
				sum = 0
			}
			a[layer][unit], n = sum, n[len(below)+1:]
		}
	}
	return a[len(a)-1][0]
}

func (n network) output(in [inputs]float64) float64 {
	var a activity
	return n.forward(in, &a)
}

// backward adds one example's share to gradient, given the loss's slope at the output.
func (n network) backward(a *activity, slope float64, gradient network) {
	var slopes activity
	slopes[len(slopes)-1][0] = slope
	at := len(n)
	for layer := len(layerSizes) - 1; layer > 0; layer-- {
		below := a[layer-1][:layerSizes[layer-1]]
		for unit := layerSizes[layer] - 1; unit >= 0; unit-- {
			at -= len(below) + 1
			if layer < len(layerSizes)-1 && a[layer][unit] == 0 {
				continue
			}
			s := slopes[layer][unit]
			gradient[at+len(below)] += s
			for i, x := range below {
				gradient[at+i] += s * x
				slopes[layer-1][i] += s * n[at+i]
			}
		}
	}
}

type example struct {
	in   [inputs]float64
	want float64
}

// Slopes of the two losses, with respect to the output.
func crossEntropy(output, want float64) float64  { return 1/(1+math.Exp(-output)) - want }
func absoluteError(output, want float64) float64 { return min(max((output-want)/0.02, -1), 1) }

// fit trains a network by Adam (Kingma and Ba, 2015), with a step that falls to zero.
func fit(examples []example, loss func(output, want float64) float64, random *rand.Rand) network {
	const batch, passes, leastSteps, mostSteps, firstStep = 32, 100, 300, 40_000, 0.004
	n, gradient := make(network, weightCount), make(network, weightCount)
	var mean, square [weightCount]float64
	for i := range n {
		n[i] = random.NormFloat64() * math.Sqrt(2.0/hidden)
	}
	steps := min(max(passes*len(examples)/batch, leastSteps), mostSteps)
	var a activity
	for step := range steps {
		clear(gradient)
		for range batch {
			e := &examples[random.IntN(len(examples))]
			n.backward(&a, loss(n.forward(e.in, &a), e.want), gradient)
		}
		size := firstStep * float64(steps-step) / float64(steps)
		for i, g := range gradient {
			mean[i] += 0.1 * (g - mean[i])
			square[i] += 0.01 * (g*g - square[i])
			n[i] -= size * mean[i] / (math.Sqrt(square[i]) + 1e-8)
		}
	}
	for i := range n {
		n[i] = math.Round(n[i]*1e4) / 1e4 // to keep the file short
	}
	return n
}
