// BBR, version 1 (Cardwell and others, 2016), with the constants of Linux: the
// rival that rapid meets on most paths. It paces at the highest rate delivered
// in ten round trips, and holds its flight to twice that rate's BDP. Linux's
// detection of policers is left out.

package congestion

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	bbrStartGain    = 2.885 // 2/ln 2 doubles the rate each round trip
	bbrWindowGain   = 2
	bbrPaceMargin   = 0.99
	bbrRateRounds   = 10
	bbrLeastFlight  = 4 // packets
	bbrRTTLife      = 10 * time.Second
	bbrProbeRTTTime = 200 * time.Millisecond
	// The pipe is full after bbrFullRounds in which the rate grew by less than bbrFullGrowth.
	bbrFullRounds, bbrFullGrowth = 3, 1.25
	// The window allows for ACKs that come in batches, up to this long.
	bbrLongestBatch = 100 * time.Millisecond
	// Linux sends in offloaded bursts of bbrBurstTime, and allows for three.
	bbrBurstTime, bbrLargestBurst = time.Millisecond, 64 * units.KiB
)

var bbrCycle = [...]units.Rate{1.25, 0.75, 1, 1, 1, 1, 1, 1}

type bbrState uint8

const (
	bbrStartup bbrState = iota
	bbrDrain
	bbrProbeRate
	bbrProbeRTT
)

// delivery is the connection's progress when a packet was sent.
type delivery struct {
	bytes units.Bytes
	// at is when those bytes were known to be delivered, and sent when the last of them left.
	at, sent units.Time
}

// Its law has no scale, so a group that probes in step acts as one flow.
type bbr struct {
	member
	random rand.PCG
	state  bbrState
	window units.Bytes
	pace   units.Rate

	progress delivery
	// atSending is a ring with the progress at each unresolved packet.
	atSending      []delivery
	sent, resolved int

	round    int
	roundEnd units.Bytes
	rates    [bbrRateRounds]units.Rate
	// batches holds, by round, the most that was acknowledged beyond the rate since batchBegan.
	batches    [bbrRateRounds]units.Bytes
	batchBegan units.Time
	batch      units.Bytes

	fullRate   units.Rate
	flatRounds int
	phase      int
	phaseBegan units.Time

	rtt            time.Duration
	rttAt, probeTo units.Time
}

func newBBR(seed uint64) *bbr {
	return &bbr{random: *rand.NewPCG(seed, 0), atSending: make([]delivery, 1024)}
}

func (b *bbr) Window(path *Path) units.Bytes {
	switch {
	case b.state == bbrProbeRTT:
		return bbrLeastFlight * path.PacketSize
	case b.window == 0:
		return initialWindow * path.PacketSize
	}
	return max(b.window, bbrLeastFlight*path.PacketSize)
}

func (b *bbr) Sent(p *Packet, path *Path) units.Rate {
	if b.rtt == 0 {
		b.rtt, b.rttAt, b.window = max(path.MinRTT, time.Microsecond), p.Planned, b.Window(path)
		b.pace = bbrStartGain * units.RateOf(b.window, b.rtt)
	}
	if b.sent == b.resolved {
		b.progress.at, b.progress.sent = p.Planned, p.Planned
	} else if b.sent-b.resolved == len(b.atSending) {
		b.atSending = append(b.atSending, b.atSending...) // each entry stays right for its index
	}
	b.atSending[b.sent%len(b.atSending)] = b.progress
	b.sent++
	return b.pace
}

func (b *bbr) Resolved(now units.Time, packets []Packet, path *Path) {
	before, lost := b.progress.bytes, false
	var then delivery
	for i := range packets {
		if p := &packets[i]; p.Lost {
			lost, b.window = true, b.window-p.Size
		} else {
			then, b.progress = b.atSending[b.resolved%len(b.atSending)], delivery{b.progress.bytes + p.Size, now, p.Sent}
		}
		b.resolved++
	}
	acked := b.progress.bytes - before
	if acked == 0 {
		return
	}
	b.measureRate(now, then, acked)
	b.advance(now, lost, path)
	b.measureRTT(now, path)

	if pace := bbrPaceMargin * b.gain() * b.rate(); b.full() || pace > b.pace {
		b.pace = max(pace, 1)
	}
	if b.full() {
		b.window = min(b.window+acked, b.flight(bbrWindowGain)+min(slices.Max(b.batches[:]), b.rate().BytesIn(bbrLongestBatch)))
	} else if b.window < b.flight(bbrStartGain) {
		b.window += acked
	}
	b.window = max(b.window, bbrLeastFlight*path.PacketSize)
}

func (b *bbr) measureRate(now units.Time, then delivery, acked units.Bytes) {
	if then.bytes >= b.roundEnd {
		if b.flatRounds++; !b.full() && b.rate() >= bbrFullGrowth*b.fullRate {
			b.fullRate, b.flatRounds = b.rate(), 0
		}
		b.round, b.roundEnd = (b.round+1)%bbrRateRounds, b.progress.bytes
		b.rates[b.round], b.batches[b.round] = 0, 0
	}
	took := max(now.Sub(then.at), b.progress.sent.Sub(then.sent), b.rtt)
	b.rates[b.round] = max(b.rates[b.round], rateOver(b.progress.bytes-then.bytes, took))

	expected := b.rate().BytesIn(now.Sub(b.batchBegan))
	if b.batch <= expected {
		b.batchBegan, b.batch, expected = now, 0, 0
	}
	b.batch += acked
	b.batches[b.round] = max(b.batches[b.round], min(b.batch-expected, b.window))
}

func (b *bbr) advance(now units.Time, lost bool, path *Path) {
	switch b.state {
	case bbrStartup:
		if b.flatRounds >= bbrFullRounds {
			b.state = bbrDrain
		}
	case bbrDrain:
		if path.InFlight <= b.flight(1) {
			b.beginCycle(now)
		}
	case bbrProbeRate:
		over := now.Sub(b.phaseBegan) > b.rtt
		if gain := b.gain(); gain > 1 {
			over = over && (lost || path.InFlight >= b.flight(gain))
		} else if gain < 1 {
			over = over || path.InFlight <= b.flight(1)
		}
		if b.heard() && b.phase != 0 {
			b.phase, b.phaseBegan = 0, now
		} else if over {
			if b.phase, b.phaseBegan = (b.phase+1)%len(bbrCycle), now; b.phase == 0 {
				b.tell()
			}
		}
	case bbrProbeRTT:
		if b.probeTo == 0 && path.InFlight <= bbrLeastFlight*path.PacketSize {
			b.probeTo = now.Add(max(bbrProbeRTTTime, b.rtt))
		} else if b.probeTo != 0 && now > b.probeTo {
			b.rttAt = now
			b.beginCycle(now)
		}
	}
}

// beginCycle starts at any phase but the one that drains.
func (b *bbr) beginCycle(now units.Time) {
	b.state, b.phaseBegan = bbrProbeRate, now
	b.phase = (2 + int(b.random.Uint64()%uint64(len(bbrCycle)-1))) % len(bbrCycle)
}

func (b *bbr) measureRTT(now units.Time, path *Path) {
	expired := now.Sub(b.rttAt) > bbrRTTLife
	if path.LatestRTT < b.rtt || expired {
		b.rtt, b.rttAt = max(path.LatestRTT, time.Microsecond), now
	}
	if expired && b.state != bbrProbeRTT {
		b.state, b.probeTo = bbrProbeRTT, 0
	}
}

func (b *bbr) full() bool { return b.state != bbrStartup }

func (b *bbr) rate() units.Rate { return slices.Max(b.rates[:]) }

func (b *bbr) gain() units.Rate {
	return [...]units.Rate{bbrStartGain, 1 / bbrStartGain, bbrCycle[b.phase], 1}[b.state]
}

// flight returns so many BDPs, and the allowance for bursts.
func (b *bbr) flight(gain units.Rate) units.Bytes {
	return (gain * b.rate()).BytesIn(b.rtt) + 3*min(b.rate().BytesIn(bbrBurstTime), bbrLargestBurst/units.Bytes(b.flows()))
}

// Stalled leaves the model alone: the window grows back as packets are delivered.
func (b *bbr) Stalled(_ units.Time, path *Path) { b.window = bbrLeastFlight * path.PacketSize }
