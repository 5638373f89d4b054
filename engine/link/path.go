package link

import (
	"math"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Fate is what became of a packet.
type Fate uint8

// Fates of a packet.
const (
	Delivered  Fate = iota
	Overflowed      // a queue was full
	Policed         // a policer had no tokens
	Lost            // random loss
	Expired         // its TTL ran out
	Filtered        // it was a filler, which the first switch discards
	Shed            // CoDel dropped it
	fates
)

// Frame is what the model needs to know of a packet.
type Frame struct {
	Size units.Bytes
	// TTL is how many hops the packet may cross; zero means all.
	TTL uint8
	// Filler marks a PAUSE frame. It takes its time on the first hop only.
	Filler bool
}

// Outcome is the end of a packet's journey. The times hold only if it was delivered.
type Outcome struct {
	Fate Fate
	// At is when the receiver is handed the packet, and so its stamp.
	At units.Time
	// Queued is the true time that it waited in queues.
	Queued time.Duration
}

// Path works out the outcome of each packet as it is sent. It holds no packets:
// a Link does. It is not safe for concurrent use.
type Path struct {
	config Config
	hops   []hop
	random random
	counts [fates]uint64

	interrupt, lastStamp float64
}

// NewPath returns an idle path.
func NewPath(config Config) (*Path, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	p := &Path{config: config, random: newRandom(config.Seed, 0), interrupt: -1, lastStamp: math.Inf(-1)}
	for i, h := range config.Hops {
		p.hops = append(p.hops, newHop(h, config.Seed, uint64(i)))
	}
	return p, nil
}

// Traverse sends a frame whose first bit is ready at the given time. Frames
// enter in the order of the calls, so an earlier time counts as the last one.
func (p *Path) Traverse(at units.Time, frame Frame) Outcome {
	outcome := p.traverse(float64(at-p.config.Start), frame)
	p.counts[outcome.Fate]++
	return outcome
}

func (p *Path) traverse(t float64, frame Frame) Outcome {
	var queued float64
	for i := range p.hops {
		if i > 0 && i == int(frame.TTL) {
			return Outcome{Fate: Expired}
		}
		arrival, waited, fate := p.hops[i].pass(t, float64(frame.Size))
		if frame.Filler {
			fate = Filtered
		}
		if fate != Delivered {
			return Outcome{Fate: fate}
		}
		t, queued = arrival, queued+waited
	}
	t = p.stamp(t)
	if p.random.chance(p.config.Reorder) {
		t += p.random.uniform() * float64(p.config.ReorderBy)
	}
	return Outcome{At: p.config.Start + units.Time(t+0.5), Queued: time.Duration(queued)}
}

// stamp returns when the receiver sees a packet that reached it at t.
func (p *Path) stamp(t float64) float64 {
	receiver := &p.config.Receiver
	if *receiver == (Receiver{}) {
		return t
	}
	if t > p.interrupt {
		p.interrupt = t + float64(receiver.Coalesce)
	}
	t = p.interrupt
	if receiver.Jitter > 0 {
		t += p.random.exponential(float64(receiver.Jitter))
	}
	p.lastStamp = max(t, p.lastStamp+float64(receiver.Spacing))
	return p.lastStamp
}

// Count returns how many frames have met a fate. Cross traffic is not counted.
func (p *Path) Count(fate Fate) uint64 { return p.counts[fate] }

// Available returns the true available bandwidth between two times, past or
// future: the least that cross traffic leaves of any hop. It disturbs nothing.
// It replays the cross traffic, and is quickest when from never goes back.
func (p *Path) Available(from, to units.Time) units.Rate {
	begin := float64(max(from-p.config.Start, 0))
	end := max(float64(to-p.config.Start), begin+1)
	least := math.Inf(1)
	for i := range p.hops {
		least = min(least, p.hops[i].capacity(begin, end)-p.hops[i].offered(begin, end))
	}
	return units.Rate(max(least, 0) * 8e9 / (end - begin))
}
