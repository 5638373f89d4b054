package estimator

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"testing"

	"github.com/byteclock/byteclock/internal/units"
)

// FuzzModel lays bytes over a small valid model and mends the checksum, which
// would otherwise stop every change at the door.
func FuzzModel(f *testing.F) {
	valid := append([]byte(modelMagic), 1)
	for _, features := range []int{featureCount, seriesFeatureCount} {
		const trees, edgeBytes, treeBytes = 4, 128 * 4, 128 * 4
		valid = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(valid, uint32(features)), trees)
		valid = append(valid, make([]byte, 8+features*edgeBytes+trees*treeBytes)...)
	}
	train := make([]Probe, 32)
	for i := range train {
		train[i] = Probe{Sent: units.Time(i * 10_000), Arrived: units.Time(i*12_000 + i*i), Size: 1538}
	}
	f.Add(uint32(0), []byte{}, uint32(0))
	f.Add(uint32(len(modelMagic)+9), []byte("\x00\x00\x00\x00\x00\x00\xe0\x7f"), uint32(0))
	f.Add(uint32(len(valid)-600), []byte("\xff\xff\xff\x7f"), uint32(1))
	f.Fuzz(func(t *testing.T, at uint32, patch []byte, cut uint32) {
		stored := append([]byte(nil), valid[:len(valid)-int(cut)%len(valid)]...)
		copy(stored[int(at)%len(stored):], patch)
		var model Model
		if err := model.UnmarshalBinary(binary.LittleEndian.AppendUint32(stored, crc32.ChecksumIEEE(stored))); err != nil {
			if len(patch) == 0 && cut == 0 {
				t.Fatalf("the valid model: %v", err)
			}
			return
		}
		for _, e := range NewLearned(&model).EstimateSeries([][]Probe{train, train, train, train, train}) {
			if rate := float64(e.Rate); math.IsNaN(rate) || math.IsInf(rate, 0) || rate < 0 {
				t.Fatalf("an estimate of %v", rate)
			}
		}
	})
}
