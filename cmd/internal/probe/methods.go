package probe

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/suggest"
	"github.com/byteclock/byteclock/internal/units"
)

// Auto is the default method.
const Auto = "auto"

// Limits on a budget that a user names.
const (
	leastBytes = 50 * units.KB
	leastTime  = 10 * time.Millisecond
)

type method struct {
	name string
	// search chooses the trains to send, and estimator reads one.
	search    func(*session, method) (Bandwidth, error)
	estimator func(Options) estimator.Estimator
	allowance allowance
}

var methods = []method{
	{Auto, (*session).followResponse, learned, quick},
	{"learned", (*session).followTrains, learned, steady},
	{"bass", (*session).followTrains, func(Options) estimator.Estimator { return new(estimator.BASS) }, steady},
	{"pathchirp", (*session).followChirps, func(Options) estimator.Estimator { return new(estimator.Chirp) }, steady},
	{"pathload", (*session).searchFleets, singleRate(estimator.Pathload), patient},
	{"imr-avg", (*session).searchFleets, singleRate(estimator.IMRAverage), patient},
	{"imr-wavelet", (*session).searchFleets, singleRate(estimator.IMRWavelet), patient},
	{"prcmt", (*session).searchRatio, singleRate(estimator.PRCMT), patient},
}

func learned(o Options) estimator.Estimator { return estimator.NewLearned(o.Model) }

func singleRate(test estimator.Test) func(Options) estimator.Estimator {
	return func(o Options) estimator.Estimator { return &estimator.SingleRate{Test: test, Despike: o.Despike} }
}

// Methods returns the names of the methods, the default first.
func Methods() (names []string) {
	for _, m := range methods {
		names = append(names, m.name)
	}
	return names
}

// methodNamed takes a name that has been validated.
func methodNamed(name string) method {
	return methods[slices.Index(Methods(), cmp.Or(name, Auto))]
}

// Validate names the first option that makes no sense, by its flag.
func (o Options) Validate() error {
	if err := suggest.OneOf(cmp.Or(o.Method, Auto), Methods()...); err != nil {
		return fmt.Errorf("--method: %w", err)
	}
	switch {
	case o.Despike && !o.singleRate():
		return errors.New("--bass goes with --method pathload, imr-avg, imr-wavelet or prcmt")
	case o.MaxBytes != 0 && o.MaxBytes < leastBytes:
		return fmt.Errorf("--max-bytes must be at least %v", leastBytes)
	case o.MaxTime != 0 && o.MaxTime < leastTime:
		return fmt.Errorf("--max-time must be at least %v", leastTime)
	}
	return nil
}

func (o Options) singleRate() bool {
	_, is := methodNamed(o.Method).estimator(o).(*estimator.SingleRate)
	return is
}

// Reader returns the function by which a method reads recorded trains, given
// in series of up to estimator.MaxSeries. A train that says nothing gets the
// zero Estimate. The options must be valid.
func (o Options) Reader() func(trains [][]estimator.Probe) []estimator.Estimate {
	method := methodNamed(o.Method)
	if method.name == Auto {
		return estimator.NewLearned(o.Model).EstimateSeries
	}
	reader := method.estimator(o)
	return func(trains [][]estimator.Probe) []estimator.Estimate {
		estimates := make([]estimator.Estimate, len(trains))
		for i, train := range trains {
			estimates[i], _ = reader.Estimate(train)
		}
		return estimates
	}
}
