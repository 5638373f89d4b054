package edge

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// claim is a wish for part of a rate. Its demand may be infinite.
type claim struct{ demand, weight units.Rate }

func totalDemand(claims []claim) (total units.Rate) {
	for _, c := range claims {
		total += c.demand
	}
	return total
}

// waterLevel divides supply by weighted max-min fairness: each claim gets the
// lesser of its demand and its weight times the level. The level is infinite if
// there is enough for all.
func waterLevel(supply units.Rate, claims []claim) units.Rate {
	// The level only rises, so stopping early errs towards an idle link.
	const mostPasses = 16
	var level units.Rate
	for range mostPasses {
		left, weights := supply, units.Rate(0)
		for _, c := range claims {
			if c.demand <= level*c.weight {
				left -= c.demand
			} else {
				weights += c.weight
			}
		}
		if weights == 0 {
			return units.Rate(math.Inf(1))
		}
		if left/weights <= level {
			break
		}
		level = left / weights
	}
	return level
}
