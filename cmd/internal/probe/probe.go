// Package probe is the probe command and its service. It measures a path by
// sending timed packets over it: its available bandwidth, the capacity of its
// narrow link, and which hop that is.
//
// The strategies block, and know only a Path, so the same code runs on a real
// connection and in virtual time. All sizes and rates are on the wire.
package probe

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// Path carries probes one way and brings back their fates.
type Path interface {
	// Probe sends the probes at their offsets and returns once each one's fate is filled in.
	Probe(ctx context.Context, probes []transport.Probe) error
	// Now reads a monotonic clock.
	Now() units.Time
	// Sleep lets time pass.
	Sleep(ctx context.Context, d time.Duration) error
	// MTU is the largest IP packet known to cross the path.
	MTU() int
	// MaxRate is the cap on the probes' average rate, or zero. A train may go faster.
	MaxRate() units.Rate
}

// Options say what to measure. The zero value measures the available bandwidth by "auto".
type Options struct {
	// Method is one of Methods.
	Method string `json:"method"`
	// Despike puts BASS in front of a single-rate method.
	Despike bool `json:"despike"`
	// Locate implies Capacity.
	Capacity bool `json:"capacity"`
	Locate   bool `json:"locate"`
	// MaxBytes and MaxTime bound the whole measurement. Zero suits them to the path.
	MaxBytes units.Bytes   `json:"max_bytes"`
	MaxTime  time.Duration `json:"max_ns"`
	// Model replaces the built-in one of the learned method.
	Model *estimator.Model `json:"-"`
}

// Result is one measurement.
type Result struct {
	Bandwidth
	// Capacity is that of the narrow link, or zero if it was not measured.
	Capacity        units.Rate `json:"capacity_bps"`
	CapacityAtLeast bool       `json:"capacity_at_least"`
	// CapacityDoubtful means that few pairs agreed on it.
	CapacityDoubtful bool `json:"capacity_doubtful"`
	// NarrowHop counts the sender's own link as 1. It is zero if it was not found.
	NarrowHop int   `json:"narrow_hop"`
	Hops      []Hop `json:"hops"`

	Elapsed time.Duration `json:"elapsed_ns"`
	Bytes   units.Bytes   `json:"bytes"`
	// Probes and Lost leave out the packets that were meant to expire.
	Probes int `json:"probes"`
	Lost   int `json:"lost"`
	// Stamps names the source of the arrival times, on a real connection.
	Stamps string `json:"stamps"`
	// Notes say what limited the measurement.
	Notes []string `json:"notes"`
	// Trains holds the raw probes, except those of Locate.
	Trains [][]estimator.Probe `json:"-"`
}

// Bandwidth is the available bandwidth, with an interval meant to hold the truth nine times in ten.
type Bandwidth struct {
	Available units.Rate `json:"available_bps"`
	Low       units.Rate `json:"low_bps"`
	High      units.Rate `json:"high_bps"`
	// AtLeast means that the probes never outran the path. There is then no High.
	AtLeast bool `json:"at_least"`
	// Reliable is false if the evidence was too little. The figures then have two digits.
	Reliable bool `json:"reliable"`
}

// Hop is the least capacity of the links from the sender up to and including one hop.
type Hop struct {
	Hop      int        `json:"hop"`
	Capacity units.Rate `json:"capacity_bps"`
	// AtLeast means that these links did not slow the sender.
	AtLeast bool `json:"at_least"`
}

// Measure measures path. On an error, the result holds what was found until then.
func Measure(ctx context.Context, path Path, o Options) (Result, error) {
	if err := o.Validate(); err != nil {
		return Result{}, err
	}
	s := newSession(ctx, path, o)
	err := s.measure()
	s.result.Elapsed = path.Now().Sub(s.start)
	return s.result, err
}

func (s *session) measure() error {
	type step struct {
		find      func() error
		allowance allowance
	}
	steps := []step{{s.findBandwidth, methodNamed(s.Method).allowance}}
	if s.Capacity || s.Locate {
		steps = append(steps, step{s.findCapacity, pairsAllowance})
	}
	if s.Locate {
		steps = append(steps, step{s.findNarrowHop, locateAllowance})
	}
	for i, step := range steps {
		s.beginPhase(len(steps)-i, step.allowance)
		if err := step.find(); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) findBandwidth() error {
	found, err := s.searchBandwidth()
	s.result.Bandwidth = found.judged()
	if limit := s.path.MaxRate(); limit > 0 && (found.AtLeast || !s.result.Reliable) {
		s.notef("The server caps this key at %v on average, which limits the probes.", limit)
	}
	if err == nil && !s.result.Reliable && !found.AtLeast && !s.spedUp {
		s.noteDoubt()
	}
	return err
}

func (s *session) searchBandwidth() (Bandwidth, error) {
	method := methodNamed(s.Method)
	if err := s.scout(); err != nil {
		return Bandwidth{}, err
	}
	if !s.outline.congested && (!s.outline.cutShort || method.name != Auto) {
		return s.atLeast(s.outline.delivered), nil
	}
	return method.search(s, method)
}
