// CUBIC (RFC 9438): after a loss the window follows a cubic curve in time,
// flat where the loss came, and never grows more slowly than Reno's would.
// HyStart (Ha and Rhee, 2008) ends slow start when the queue begins to grow.

package congestion

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	cubicC    = 0.4
	cubicBeta = 0.7
	// cubicAlpha gives Reno's average window in spite of the gentler reduction.
	cubicAlpha = 3 * (1 - cubicBeta) / (1 + cubicBeta)
)

type cubic struct {
	plateau float64 // W_max
	prior   float64 // the window at the last loss
	reno    float64 // W_est
	k       float64 // seconds from the epoch to the plateau

	epoch, last units.Time
	begun       bool
}

func (c *cubic) grow(window float64, now units.Time, path *Path) float64 {
	if !c.begun {
		c.begun, c.epoch, c.last, c.reno = true, now, now, window
		c.plateau = max(c.plateau, window)
		c.k = math.Cbrt((c.plateau - window) / cubicC)
	}
	// The curve stands still while the window is not in use (section 5.8).
	if idle := now.Sub(c.last) - 2*path.SmoothedRTT; idle > 0 {
		c.epoch = c.epoch.Add(idle)
	}
	c.last = now

	if c.reno < c.prior {
		c.reno += cubicAlpha / window
	} else {
		c.reno += 1 / window
	}
	t := (now.Sub(c.epoch) + path.SmoothedRTT).Seconds() - c.k
	target := min(max(cubicC*t*t*t+c.plateau, window), 1.5*window)
	return max(window+(target-window)/window, c.reno)
}

func (c *cubic) shrink(window float64) float64 {
	plateau := window
	if window < c.plateau {
		// Fast convergence: a flow that is losing ground makes room (section 4.7).
		plateau *= (1 + cubicBeta) / 2
	}
	*c = cubic{plateau: plateau, prior: window}
	return window * cubicBeta
}

// hystart is the delay test, with the limits of RFC 9406. The other test, on
// the length of the ACK train, cannot work on a paced flow.
type hystart struct{ delayed int }

const (
	hystartSamples     = 8
	hystartLeastWindow = 16
)

// full reports whether enough packets in a row have met a queue.
func (h *hystart) full(window float64, queue, minRTT time.Duration) bool {
	if queue < min(max(minRTT/8, 4*time.Millisecond), 16*time.Millisecond) {
		h.delayed = 0
		return false
	}
	h.delayed++
	return h.delayed >= hystartSamples && window >= hystartLeastWindow
}
