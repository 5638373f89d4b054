package rfc2544

import "math"

// finding is what a trial adds to a search.
type finding struct {
	holds bool
	// hint, after a failure, is the value at which the limit seems to lie.
	hint float64
	// reach, if not zero, is all that the tester could offer. There is no use in asking
	// for much more, or in finding that limit finely.
	reach float64
}

// bracket is a search for the highest value that passes, between floor and the first one
// tried. Plain bisection takes eight trials or more. But a failed trial shows what the device
// did forward, so this search starts just under that, and takes ever longer steps until the
// limit lies between two trials.
type bracket struct {
	floor, resolution float64
	// whole keeps to whole numbers.
	whole bool
}

// coarseResolution is enough to state the tester's own limit.
const coarseResolution = 0.03

// search returns the highest value that held, or zero.
func (b bracket) search(top float64, try func(value float64) (finding, error)) (low float64, err error) {
	high, resolution := math.Inf(1), b.resolution
	var down, up float64
	for value := top; ; {
		found, err := try(value)
		if err != nil {
			return low, err
		}
		if found.holds {
			low = value
		} else if high, resolution = value, b.resolution; found.reach > 0 {
			high, resolution = min(high, found.reach*(1+coarseResolution/2)), max(resolution, coarseResolution)
		}
		switch {
		case low == top, low == 0 && high <= b.floor, low > 0 && (high <= low*(1+resolution) || b.whole && high-low <= 1):
			return low, nil
		case low == 0:
			down = min(max(3*down, b.resolution*0.8), 0.5)
			value = max(min(found.hint*(1-b.resolution/2), high*(1-down)), high/100, b.floor)
		default:
			up = max(4*up, resolution*0.99)
			value = min(low*(1+up), (low+high)/2)
		}
		if b.whole {
			value = min(max(math.Round(value), low+1), high-1)
		}
	}
}
