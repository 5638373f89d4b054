package edge

import (
	"math"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// fill is the part of the capacity that is handed out. The rest drains the
	// queue that bursts leave behind.
	fill = 0.975
	// leastManaged is kept for our flows whatever other traffic takes, or one
	// greedy flow that we cannot slow would starve all that we can.
	leastManaged = 1.0 / 3
	// smoothing is the least time over which rates are averaged.
	smoothing = 60 * time.Millisecond
	// linger is how long past a few round trips a silent stream stays active.
	linger = 250 * time.Millisecond
)

// lane is one direction of the link.
type lane struct {
	configured, capacity units.Rate
	active               []*stream
	classes              []laneClass
	claims               []claim

	frames uint64
	// bytes counts everything, and pending what no stream has claimed since the last tick.
	bytes, pending  units.Bytes
	load, unmanaged units.Rate
	lowered, marked uint64

	damper   damper
	review   review
	follower *follower
}

// laneClass is a class's traffic in one direction.
type laneClass struct {
	*Class
	bytes  units.Bytes
	usage  units.Rate
	claims []claim
	// level is what a hungry stream gets, and assured what any stream may take
	// at once because no other can have a better claim to it.
	level, assured units.Rate
}

func newLane(capacity units.Rate, classes []Class) lane {
	l := lane{configured: capacity, capacity: capacity}
	for i := range classes {
		l.classes = append(l.classes, laneClass{Class: &classes[i]})
	}
	return l
}

func (l *lane) activate(s *stream) {
	s.active = true
	l.active = append(l.active, s)
}

// busy reports whether the lane carries enough data to hold up acknowledgements.
func (l *lane) busy() bool { return l.capacity > 0 && l.load-l.unmanaged > l.capacity/4 }

// setCapacity takes a measured capacity.
func (l *lane) setCapacity(rate units.Rate) {
	if l.capacity = rate; l.configured > 0 {
		l.capacity = min(rate, l.configured)
	}
}

func smooth(mean *units.Rate, bytes units.Bytes, elapsed, over time.Duration) {
	*mean += (units.RateOf(bytes, elapsed) - *mean) * units.Rate(elapsed) / units.Rate(elapsed+over)
}

// monitor brings the rates up to date and retires the streams that fell silent.
func (l *lane) monitor(now units.Time, elapsed time.Duration) {
	for i := range l.classes {
		l.classes[i].usage = 0
	}
	total := l.pending
	l.active = slices.DeleteFunc(l.active, func(s *stream) bool {
		class, rtt := &l.classes[s.flow.class], s.flow.smoothedRTT()
		smooth(&s.usage, s.pending, elapsed, max(rtt, smoothing))
		total, class.bytes, s.bytes, s.pending = total+s.pending, class.bytes+s.pending, s.bytes+s.pending, 0
		if s.marker.on {
			s.hungry = s.heldByMarks(now)
		} else if now.Sub(s.roundStart) > s.longestRound()*3/2 {
			s.hungry = false
		}
		if now.Sub(s.lastData) > linger+2*rtt || s.flow.phase != established {
			s.watcher.release()
			s.active, s.hungry, s.draining, s.usage, s.allotted = false, false, false, 0, 0
			return true
		}
		class.usage += s.usage
		return false
	})
	smooth(&l.load, total, elapsed, smoothing)
	smooth(&l.unmanaged, l.pending, elapsed, smoothing)
	l.pending = 0
}

// share divides the capacity among the classes by their shares, and each
// class's part equally among its streams. What one does not use goes to the rest.
func (l *lane) share() {
	if l.capacity == 0 {
		return
	}
	budget := max(l.capacity*fill-l.unmanaged, l.capacity*leastManaged)
	for i := range l.classes {
		l.classes[i].claims = l.classes[i].claims[:0]
	}
	for _, s := range l.active {
		class := &l.classes[s.flow.class]
		class.claims = append(class.claims, claim{demand: s.demand(), weight: 1})
	}

	l.claims = l.claims[:0]
	var shares units.Rate
	for i := range l.classes {
		if class := &l.classes[i]; len(class.claims) > 0 {
			l.claims = append(l.claims, claim{demand: class.limit(totalDemand(class.claims)), weight: units.Rate(class.Share)})
			shares += units.Rate(class.Share)
		}
	}
	level := waterLevel(budget, l.claims)
	for i := range l.classes {
		if class := &l.classes[i]; len(class.claims) > 0 {
			part := class.limit(min(level*units.Rate(class.Share), budget))
			class.level = min(waterLevel(part, class.claims), part)
			class.assured = class.limit(budget*units.Rate(class.Share)/shares) / units.Rate(len(class.claims))
		}
	}

	for _, s := range l.active {
		const roomToGrow = 1.25
		class := &l.classes[s.flow.class]
		s.allotted = max(min(class.level, s.demand()*roomToGrow), class.assured)
	}
}

func (s *stream) demand() units.Rate {
	if s.hungry {
		return units.Rate(math.Inf(1))
	}
	return s.usage
}

func (c *laneClass) limit(rate units.Rate) units.Rate {
	if c.MaxRate > 0 {
		return min(rate, c.MaxRate)
	}
	return rate
}
