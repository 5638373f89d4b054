package gen

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

func TestLostLateAndDuplicateAreCountedApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// Numbers run across the 32-bit wrap, and far enough to turn the window over.
		position := int64(math.MaxUint32 - 5)
		m := newMeter(0, uint32(position), 0, 0)
		seen := map[int64]bool{}
		lowest, highest := position, position-1
		var late, duplicates uint64
		for range 60 {
			switch {
			case seen[position]:
				duplicates++
			case position < highest:
				late++
			}
			m.add(uint32(position), 0, 0, 84)
			seen[position], lowest, highest = true, min(lowest, position), max(highest, position)
			position = highest + rapid.OneOf(rapid.Just[int64](1), rapid.Int64Range(-6, 6), rapid.Int64Range(window-3, window+3)).Draw(t, "step")
		}
		if lost := uint64(highest-lowest+1) - uint64(len(seen)); m.missing() != lost || m.late != late || m.duplicates != duplicates {
			t.Fatalf("lost, late, duplicates: %d %d %d, want %d %d %d", m.missing(), m.late, m.duplicates, lost, late, duplicates)
		}
	})
}

func TestGapErrorNeedsNoCommonClock(t *testing.T) {
	// Three-second gaps wrap the marker's time. Every other packet is 700 ns slow.
	const offset, gap = 123456789012345, 3_000_000_000
	m := newMeter(0, 0, 0, offset)
	for i := range int64(100) {
		m.add(uint32(i), uint32(i*gap), units.Time(offset+i*gap+i%2*700), 84)
	}
	if d := m.gapError.distribution(); d.Samples != 99 || !near(d.Median, 0.7, 0.016) || m.slowest-m.fastest != 700 || !near(float64(m.jitter>>4), 700, 0.01) {
		t.Errorf("%+v, delay range %d, jitter %d", d, m.slowest-m.fastest, m.jitter>>4)
	}
}

func TestFirstPacketsAreLostOnlyIfTheSinkWasListening(t *testing.T) {
	m := newMeter(0, 50, 0, 50_000)
	for i := uint32(50); i < 60; i++ {
		m.add(i, 0, units.Time(i)*1000, 84)
	}
	if early, joined := m.lost(-10_000, nil), m.lost(49_500, nil); early != 50 || joined != 0 {
		t.Errorf("lost %d when listening from the start and %d when joining", early, joined)
	}
}

func TestQuantilesAreClose(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h histogram
		middle := rapid.Uint32Min(1).Draw(t, "middle")
		for _, value := range []uint32{0, middle, math.MaxUint32} {
			h.add(uint64(value))
		}
		if got := h.distribution().Median * 1000; !near(got, float64(middle), 0.016) {
			t.Fatalf("median %v", got)
		}
	})
}

func FuzzSink(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00\x00\x02\x02\x00\x00\x00\x00\x01\x08\x00E\x00\x00.\x00\x00@\x00@\x11\x00\x00\n\x00\x00\x01\n\x00\x00\x02\xc0\x00\x1d\x17\x00\x1a\x00\x00\xbc\x01............"))
	w := newWire()
	g, _ := New(Plan{Flows: []Flow{flow("1G", Flow{Size: 64, Copies: 3})}, Count: 3, Summary: true}, w.info)
	if _, err := g.Run(f.Context(), w, nil); err != nil {
		f.Fatal(err)
	}
	f.Add(w.sent[3].Data)
	f.Fuzz(func(t *testing.T, frame []byte) {
		sink := newTally(true, 0)
		sink.add([]packet.Packet{{Data: frame}, {Data: frame}})
		if got := sink.result(nil); got.Packets+got.Duplicates+got.Other+got.Fillers+got.Pauses != 2 && !isSummary(sink.frame.UDPPayload()) {
			t.Errorf("%+v", got)
		}
	})
}
