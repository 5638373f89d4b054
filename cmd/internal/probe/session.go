package probe

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	// standardSize is a full packet at MTU 1500. Larger ones are only for fast paths.
	standardSize = 1500 + packet.WireOverhead
	// maxProbes bounds a phase's memory, and maxRound that of the transport.
	maxProbes, maxRound = 250_000, 16_000
	largestClump        = 16
	slowPath            = 110 * units.Mbps
	// flatOut, as a rate, sends probes back to back.
	flatOut = 1e9 * units.Gbps
)

// allowance is a phase's default budget. It grows with the path: the bytes by
// what it carries in airtime beyond slowPath, and the time to some round trips,
// or up to tenfold to what some standard packets take.
type allowance struct {
	bytes               units.Bytes
	airtime, time       time.Duration
	roundTrips, packets int
}

// session is one measurement under way.
type session struct {
	Options
	ctx    context.Context
	path   Path
	start  units.Time
	result Result

	// rtt is the least time that a set of probes took beyond its last departure.
	rtt time.Duration
	// quietFrom is when the queues of the last probes will have drained.
	quietFrom units.Time
	outline   outline
	// noise is the spread of delay that the probes do not cause. floors show the clocks' skew.
	noise  time.Duration
	floors []floor
	skew   float64
	// background is the loss that the path has without our help, once it is known.
	background      float64
	knowsBackground bool
	// policed means that the path drops its excess, and does not queue it.
	policed bool
	// blackouts counts the streams of which next to nothing arrived.
	blackouts int
	// clump is how many probes leave together. A host that lags goes faster in batches.
	clump int
	// guess is the best figure so far for the available bandwidth.
	guess units.Rate
	// pairShape is the one that showed the capacity.
	pairShape pairShape

	allowance allowance
	// thorough means that the path has proved to need more than the quick allowance.
	thorough bool
	phase    struct {
		start, deadline units.Time
		bytes, maxBytes units.Bytes
		probes          int
	}
}

func newSession(ctx context.Context, path Path, o Options) *session {
	return &session{Options: o, ctx: ctx, path: path, start: path.Now(), clump: 1}
}

// beginPhase gives the next of some remaining phases an equal share of what is left of the user's budget.
func (s *session) beginPhase(remaining int) {
	now := s.path.Now()
	s.phase.start, s.phase.bytes, s.phase.probes, s.thorough = now, 0, 0, false
	s.phase.maxBytes = (s.MaxBytes - s.result.Bytes) / units.Bytes(remaining)
	s.phase.deadline = now.Add((s.MaxTime - now.Sub(s.start)) / time.Duration(remaining))
}

// allowed returns the default budget of the phase.
func (s *session) allowed() allowance {
	a := s.allowance
	if s.thorough {
		a.bytes, a.airtime, a.time = max(a.bytes, thorough.bytes), max(a.airtime, thorough.airtime), max(a.time, thorough.time)
		a.packets = max(a.packets, thorough.packets)
	}
	return a
}

// spends reports whether the phase may use up a budget that the user has named.
// The auto method's short streams may not: long ones make better use of it.
func (s *session) spends() bool {
	return s.thorough || s.allowance.packets > 0 || s.allowance == patient
}

// roundBytes is the most that may be sent at one go. Under a cap, the transport
// would cut a round in two that is more than a second's worth.
func (s *session) roundBytes() units.Bytes {
	if limit := s.path.MaxRate(); limit > 0 {
		return min(s.bytesLeft(), max(limit.BytesIn(time.Second/2), 2*firstBurst*standardSize))
	}
	return s.bytesLeft()
}

func (s *session) bytesLeft() units.Bytes {
	// A deep shaper must be emptied before anything can be learnt.
	buckets := 6 * max(s.outline.bucket-8*standardSize, 0)
	a := s.allowed()
	bytes := a.bytes + max(s.guess-slowPath, 0).BytesIn(a.airtime) + buckets
	if s.MaxBytes != 0 && (s.spends() || s.phase.maxBytes < bytes) {
		bytes = s.phase.maxBytes
	}
	return bytes - s.phase.bytes
}

// timeLeft is what remains for sending, after the wait for the last answer.
func (s *session) timeLeft() time.Duration {
	a := s.allowed()
	slow := min(max(s.guess, 10*units.Kbps).TimeFor(units.Bytes(a.packets)*standardSize), 10*s.allowance.time)
	deadline := s.phase.start.Add(max(a.time, time.Duration(a.roundTrips)*s.rtt, slow))
	if s.MaxTime != 0 && (s.spends() || s.phase.deadline < deadline) {
		deadline = s.phase.deadline
	}
	return deadline.Sub(max(s.path.Now(), s.quietFrom)) - s.rtt
}

func (s *session) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(s.result.Notes, note) {
		s.result.Notes = append(s.result.Notes, note)
	}
}

// sizeFor returns the probe size that cuts bytes into about 64 probes.
func (s *session) sizeFor(bytes units.Bytes) units.Bytes {
	return min(max(bytes/64, standardSize), units.Bytes(s.path.MTU()+packet.WireOverhead))
}

// plan is a train to be sent.
type plan struct {
	probes []transport.Probe
	bytes  units.Bytes
	// nanos is the offset of the next probe.
	nanos float64
	// sustained means that it runs near the guess, and so leaves little of a queue.
	sustained bool
}

// add appends count probes, each followed by the gap of rate.
func (p *plan) add(count int, size units.Bytes, rate units.Rate, ttl uint8) *plan {
	for range count {
		p.probes = append(p.probes, transport.Probe{Offset: time.Duration(p.nanos), Size: size, TTL: ttl})
		p.nanos += rate.Nanos(size)
		p.bytes += size
	}
	return p
}

// inClumps makes each so many probes leave together.
func (p *plan) inClumps(clump int) *plan {
	for i := range p.probes {
		p.probes[i].Offset = p.probes[i-i%max(clump, 1)].Offset
	}
	return p
}

// period returns the time from a train's start until its queue has surely drained.
func (s *session) period(p *plan) time.Duration {
	const margin = 1.5
	if s.guess == 0 || p.sustained {
		return time.Duration(p.nanos)
	}
	return time.Duration(max(p.nanos, margin*s.guess.Nanos(p.bytes)))
}

// send sends as many of the plans as the budget allows, in one round and at
// least spacing apart, and returns their trains.
func (s *session) send(spacing time.Duration, plans ...*plan) ([][]estimator.Probe, error) {
	var probes []transport.Probe
	var offset, last time.Duration
	var bytes units.Bytes
	bytesLeft, timeLeft := s.roundBytes(), s.timeLeft()
	for i, p := range plans {
		count, end := len(probes)+len(p.probes), offset+time.Duration(p.nanos)
		if s.guess > 0 && !p.sustained {
			end = max(end, offset+s.guess.TimeFor(p.bytes))
		}
		if bytes+p.bytes > bytesLeft || end > timeLeft || s.phase.probes+count > maxProbes || i > 0 && count > maxRound {
			plans = plans[:i]
			break
		}
		for _, probe := range p.probes {
			probe.Offset += offset
			probes = append(probes, probe)
		}
		bytes, last = bytes+p.bytes, offset+s.period(p)
		offset += max(s.period(p), spacing)
	}
	if len(probes) == 0 {
		return nil, nil
	}
	if err := s.exchange(probes, last); err != nil {
		return nil, err
	}
	trains := make([][]estimator.Probe, len(plans))
	for i, p := range plans {
		trains[i], probes = s.record(probes[:len(p.probes)]), probes[len(p.probes):]
	}
	s.noteFloor(trains[0])
	return trains, nil
}

// exchange waits for quiet, then sends probes whose queues last for busy.
func (s *session) exchange(probes []transport.Probe, busy time.Duration) error {
	if err := s.path.Sleep(s.ctx, s.quietFrom.Sub(s.path.Now())); err != nil {
		return err
	}
	start := s.path.Now()
	if err := s.path.Probe(s.ctx, probes); err != nil {
		return err
	}
	s.quietFrom = start.Add(busy)
	if wait := max(s.path.Now().Sub(start)-probes[len(probes)-1].Offset, 1); s.rtt == 0 || wait < s.rtt {
		s.rtt = wait
	}
	return nil
}

// train is what became of a plan.
type train = []estimator.Probe

// record charges probes to the budget, and returns them as the estimators take
// them. A probe whose times are in doubt counts as lost to an estimator.
func (s *session) record(probes []transport.Probe) train {
	t := make(train, len(probes))
	hasHidden := false
	for i, p := range probes {
		t[i] = estimator.Probe{Sent: p.Sent, Arrived: p.Arrived, Size: p.Size, Lost: p.Lost}
		if !p.Lost && (!p.Stamped || p.Spoiled) {
			t[i].Arrived, t[i].Lost = unstamped, true
		} else if p.Lost {
			t[i].Arrived = 0
		}
		s.result.Bytes, s.phase.bytes, s.phase.probes = s.result.Bytes+p.Size, s.phase.bytes+p.Size, s.phase.probes+1
		if p.TTL != 0 {
			hasHidden = true
			continue
		}
		s.result.Probes++
		if p.Lost {
			s.result.Lost++
		}
	}
	if !hasHidden {
		s.result.Trains = append(s.result.Trains, t)
	}
	return t
}

// unstamped, as the arrival time of a lost probe, means that it did arrive.
const unstamped = units.Never

func dropped(p estimator.Probe) bool { return p.Lost && p.Arrived != unstamped }

// perRound returns how many trains of the given period to send together, so
// that a long path does not leave most of the time to waiting.
func (s *session) perRound(period time.Duration) int {
	return max(2, min(int(3*s.rtt/max(period, 1)), 16))
}

// atLeast is the answer when the path delivered all that the sender could offer.
func (s *session) atLeast(delivered units.Rate) Bandwidth {
	if s.outline.cutShort {
		s.notef("The budget ran out before the probes filled the path; raise --max-bytes or --max-time.")
	} else {
		s.notef("The sender could not outrun the path: no queue grew at the fastest that its host and link can send.")
	}
	s.guess = delivered
	return Bandwidth{Available: delivered, Low: delivered * (1 - flatSlope), AtLeast: true, Reliable: !s.outline.cutShort}
}
