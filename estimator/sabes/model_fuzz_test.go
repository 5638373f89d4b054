package sabes

import (
	"math"
	"testing"
)

// FuzzModel lays bytes over the built-in model. Whatever loads must give numbers.
func FuzzModel(f *testing.F) {
	f.Add(uint16(0), []byte{})
	f.Add(uint16(80), []byte("9e5,"))
	w := make(window, 64)
	for i := range w {
		w[i] = sample{rate: 0.5, gap: 1}
	}
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		stored := append([]byte(nil), builtInFile...)
		copy(stored[int(at)%len(stored):], patch)
		var model Model
		if err := model.UnmarshalJSON(stored); err != nil {
			if len(patch) == 0 {
				t.Fatal(err)
			}
			return
		}
		for _, output := range []float64{model.classifier.output(w.histogram()), model.regressor.output(w.density())} {
			if math.IsNaN(output) || math.IsInf(output, 0) {
				t.Fatalf("an output of %v", output)
			}
		}
	})
}
