package sabes

import (
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	modelFormat  = "byteclock-sabes"
	modelVersion = 1
)

// Model holds the networks of NN and KDE. It is stored as JSON.
type Model struct{ classifier, regressor network }

type modelFile struct {
	Format     string  `json:"format"`
	Version    int     `json:"version"`
	Classifier network `json:"classifier"`
	Regressor  network `json:"regressor"`
}

// builtInFile is written by `byteclock train sabes`.
//
//go:embed model.json
var builtInFile []byte

var builtIn = sync.OnceValue(func() *Model {
	m := new(Model)
	if err := m.UnmarshalJSON(builtInFile); err != nil {
		panic(err)
	}
	return m
})

// MarshalJSON implements json.Marshaler.
func (m *Model) MarshalJSON() ([]byte, error) {
	return json.Marshal(modelFile{modelFormat, modelVersion, m.classifier, m.regressor})
}

// UnmarshalJSON implements json.Unmarshaler. It refuses other formats and versions.
func (m *Model) UnmarshalJSON(data []byte) error {
	var file modelFile
	err := json.Unmarshal(data, &file)
	wild := func(weight float64) bool { return math.Abs(weight) > 1e6 }
	switch {
	case err != nil && file.Format == "":
		return fmt.Errorf("not a SABES model: %w", err)
	case file.Format != modelFormat:
		return errors.New("not a SABES model")
	case file.Version != modelVersion && (err == nil || file.Version != 0):
		return fmt.Errorf("the SABES model is version %d, and this build reads version %d", file.Version, modelVersion)
	case err != nil, len(file.Classifier) != weightCount, len(file.Regressor) != weightCount,
		slices.ContainsFunc(file.Classifier, wild), slices.ContainsFunc(file.Regressor, wild):
		return errors.New("the SABES model's numbers are damaged")
	}
	*m = Model{file.Classifier, file.Regressor}
	return nil
}

// estimate returns available bandwidth as a share of capacity.
func (m *Model) estimate(method Method, w window) (share float64, ok bool) {
	if method == KDE {
		return m.regressor.output(w.density()), true
	}
	w = w.withoutOutliers()
	share, ok = w.heuristic()
	return share, ok && (method != NN || m.classifier.output(w.histogram()) > 0)
}

// goodError is the error, as a share of capacity, of a histogram labelled good.
const goodError = 0.1

// Trainer fits a Model to flows whose available bandwidth is known. The zero
// value is ready.
type Trainer struct{ histograms, densities []example }

// Flow returns an estimator that gives no estimates, but keeps up to limit of
// its windows as examples for each network. truth gives the available bandwidth
// between two times.
func (t *Trainer) Flow(limit int, truth func(from, to units.Time) units.Rate) *Estimator {
	e := new(Estimator)
	densities, histograms := limit, limit
	var kept units.Time
	e.observe = func(from, to units.Time, w window, slid bool) {
		share := func() float64 { return min(float64(truth(from, to)/e.capacity), 1) }
		if !slid && densities > 0 {
			t.densities, densities = append(t.densities, example{w.density(), share()}), densities-1
		}
		// Windows that mostly overlap teach nothing new.
		if !slid || histograms == 0 || to.Sub(kept) < to.Sub(from)/2 {
			return
		}
		w = w.withoutOutliers()
		if mean, ok := w.heuristic(); ok {
			labelled := example{in: w.histogram()}
			if math.Abs(mean-share()) < goodError {
				labelled.want = 1
			}
			t.histograms, histograms, kept = append(t.histograms, labelled), histograms-1, to
		}
	}
	return e
}

// Fit trains both networks. The same flows and seed give the same model.
func (t *Trainer) Fit(seed uint64) (*Model, error) {
	if len(t.histograms) == 0 {
		return nil, errors.New("the flows gave too few windows to learn from")
	}
	random := rand.New(rand.NewPCG(seed, 0))
	return &Model{fit(t.histograms, crossEntropy, random), fit(t.densities, absoluteError, random)}, nil
}
