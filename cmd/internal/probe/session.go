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
	// largestClump is the most probes that leave together.
	largestClump = 16
	// flatOut, as a rate, sends probes back to back.
	flatOut = 1e9 * units.Gbps
)

// session is one measurement under way.
type session struct {
	Options
	ctx    context.Context
	path   Path
	start  units.Time
	result Result
	phase  phase

	// rtt is the least time that a set of probes took beyond its last departure.
	rtt time.Duration
	// quietFrom is when the queues of the last probes will have drained.
	quietFrom units.Time
	outline   outline
	// noise is the spread of delay that the probes do not cause.
	noise time.Duration
	// floors show the skew, by which the receiver's clock runs faster.
	floors []floor
	skew   float64
	// falters means that the path is quiet when idle and stalls under load, as a host that is short of CPU does.
	falters bool
	// fasterLink means that probes also queue at a faster link behind the narrow one.
	fasterLink bool
	// spedUp means that the interval is wide because the path got faster.
	spedUp bool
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
}

func newSession(ctx context.Context, path Path, o Options) *session {
	return &session{Options: o, ctx: ctx, path: path, start: path.Now(), clump: 1}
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
