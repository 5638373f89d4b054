// pathChirp, from Ribeiro, Riedi, Baraniuk, Navratil and Cottrell, "pathChirp:
// Efficient Available Bandwidth Estimation for Network Paths" (PAM 2003).
//
// In a train of ever shorter gaps, queueing delay makes excursions. One that
// ends was a burst of cross traffic; the one that never ends began where the
// train outran the path.

package estimator

import "github.com/byteclock/byteclock/internal/units"

const (
	// An excursion ends when its delay falls to its peak over decreaseFactor.
	decreaseFactor = 1.5
	// shortestExcursion is in packets; anything shorter is noise.
	shortestExcursion = 5
)

// Chirp is the Estimator of pathChirp. Its zero value is ready to use.
type Chirp struct{ gaps []Gap }

// Estimate returns the mean of each packet's own estimate, weighted by its gap.
func (c *Chirp) Estimate(train []Probe) (Estimate, bool) {
	c.gaps = AppendGaps(c.gaps[:0], train)
	gaps := c.gaps
	if len(gaps) == 0 {
		return Estimate{}, false
	}
	// rising sums the gaps that keep their own rate; all others take that of onset.
	var rising Gap
	onset, bound := len(gaps)-1, AtLeast
	for i := 0; i < len(gaps); {
		length, ended := excursion(gaps[i:])
		if length+1 < shortestExcursion {
			i++
			continue
		}
		if !ended {
			onset, bound = i, Within
			break
		}
		for _, gap := range gaps[i : i+length] {
			if gap.Receive > gap.Send {
				rising = rising.plus(gap)
			}
		}
		i += length
	}
	if onset == 0 {
		bound = AtMost
	}
	share := units.Rate(rising.Send / total(gaps).Send)
	rate := (1 - share) * gaps[onset].sendRate()
	if share > 0 {
		rate += share * rising.sendRate()
	}
	if !plausible(rate) {
		return Estimate{}, false
	}
	return Estimate{rate, bound}, true
}

// excursion returns how many gaps the excursion that opens gaps lasts: none if the delay does not rise.
func excursion(gaps []Gap) (length int, ended bool) {
	var delay, peak float64
	for i, gap := range gaps {
		delay += gap.Receive - gap.Send
		if peak = max(peak, delay); peak <= margin*gaps[0].Send || delay < peak/decreaseFactor {
			return i, true
		}
	}
	return len(gaps), false
}
