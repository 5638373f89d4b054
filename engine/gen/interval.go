package gen

import (
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Interval is a part of the run of a generator or a sink.
type Interval struct {
	// Start and End are seconds since the run began.
	Start   float64    `json:"start"`
	End     float64    `json:"end"`
	Packets uint64     `json:"packets"`
	PPS     float64    `json:"pps"`
	Wire    units.Rate `json:"wire_bps"`
	Fillers uint64     `json:"fillers"`
	// Underruns is the generator's.
	Underruns uint64 `json:"underruns"`
	// The rest are the sink's. Lost is negative when more packets that had been
	// given up arrived than went missing.
	Lost       int64  `json:"lost"`
	Late       uint64 `json:"late"`
	Duplicates uint64 `json:"duplicates"`
	// Other and OtherWire are the packets that a sink got from anything but a generator.
	Other     uint64     `json:"other_packets,omitempty"`
	OtherWire units.Rate `json:"other_wire_bps,omitempty"`
	// Received is a Tester's. Delay is its mean latency or, at a sink, the mean
	// delay above the least so far. It is in microseconds.
	Received uint64  `json:"received,omitempty"`
	Delay    float64 `json:"delay_us,omitempty"`
}

// totals are the counts since the run began.
type totals struct {
	packets, wire, fillers, underruns, lost, late, duplicates uint64
	other, otherWire, received                                uint64
	// delay sums that many samples, in nanoseconds modulo 2^64.
	delay, samples uint64
}

// ticker reports intervals from another goroutine, so that a slow terminal
// cannot disturb the traffic.
type ticker struct {
	period            time.Duration
	link              units.Rate
	start, last, next units.Time
	before            totals
	intervals         chan Interval
	done              chan struct{}
}

func startTicker(period time.Duration, link units.Rate, each func(Interval)) *ticker {
	t := &ticker{period: period, link: link, intervals: make(chan Interval, 600), done: make(chan struct{})}
	go func() {
		defer close(t.done)
		for interval := range t.intervals {
			if each != nil {
				each(interval)
			}
		}
	}()
	return t
}

func (t *ticker) begin(start units.Time) {
	t.start, t.last, t.next = start, start, start.Add(t.period)
}

func (t *ticker) tick(present units.Time, now totals) {
	elapsed := possible(present.Sub(t.last), now.wire-t.before.wire, t.link)
	select {
	case t.intervals <- Interval{
		Start: t.last.Sub(t.start).Seconds(), End: present.Sub(t.start).Seconds(),
		Packets: now.packets - t.before.packets,
		PPS:     float64(now.packets-t.before.packets) / elapsed.Seconds(),
		Wire:    units.RateOf(units.Bytes(now.wire-t.before.wire), elapsed),
		Fillers: now.fillers - t.before.fillers, Underruns: now.underruns - t.before.underruns,
		Lost: int64(now.lost - t.before.lost), Late: now.late - t.before.late, Duplicates: now.duplicates - t.before.duplicates,
		Other: now.other - t.before.other, OtherWire: units.RateOf(units.Bytes(now.otherWire-t.before.otherWire), elapsed),
		Received: now.received - t.before.received,
		Delay:    micros(time.Duration((now.delay - t.before.delay) / max(now.samples-t.before.samples, 1))),
	}:
	default:
	}
	t.before, t.last = now, present
	t.next = t.start.Add(present.Sub(t.start).Truncate(t.period) + t.period)
}

// finish reports the last interval, unless it is too short to mean much.
func (t *ticker) finish(present units.Time, now totals) {
	if present.Sub(t.last) > t.period/2 {
		t.tick(present, now)
	}
}

func (t *ticker) stop() {
	close(t.intervals)
	<-t.done
}
