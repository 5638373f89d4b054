package gen

import (
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
)

// dealingWire is a wire that takes runs. Its frames are bare cards: package dpdk tests the stamping.
type dealingWire struct {
	*wire
	deck        burst.Deck
	dealt, runs int
}

func (w *dealingWire) Load(deck *burst.Deck) burst.Dealer {
	w.deck = *deck
	return w
}

func (w *dealingWire) Ready() bool { return len(w.sent)-w.reported <= burst.MaxRun }

func (w *dealingWire) Deal(run burst.Run) {
	var clock pacer.Clock
	clock.Reset(run.At)
	clock.Skip(float64(run.Picos) / 1000)
	for i := range run.Frames {
		card := w.deck.Cards[w.dealt%len(w.deck.Cards)]
		p := packet.Packet{Data: append(card.Head[:], zeros[:card.Length]...)[:card.Length], At: clock.At()}
		if i == run.Frames-1 {
			p.Tag = run.Tag
		}
		_ = w.Send([]packet.Packet{p})
		clock.Skip(card.Gap)
		w.dealt++
	}
	w.runs++
}

func TestRunsKeepTheScheduleAndTheAccountsOfSingleFrames(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		plan    Plan
		stall   time.Duration
		rotates bool
	}{
		"one flow":      {Plan{Flows: []Flow{flow("770M", Flow{Size: 65})}, Duration: ms}, 0, true},
		"slow":          {Plan{Flows: []Flow{flow("10M", Flow{})}, Duration: 50 * ms}, 0, true},
		"imix":          {Plan{Flows: []Flow{flow("3G", Flow{Pattern: "imix", Count: 1001})}}, 0, true},
		"copies":        {Plan{Flows: []Flow{flow("1M", Flow{Size: 64, Copies: 700})}, Count: 5000}, 0, true},
		"counted":       {Plan{Flows: []Flow{flow("1G", Flow{Copies: 3, Count: 99, Start: ms})}}, 0, true},
		"max":           {Plan{Flows: []Flow{flow("max", Flow{Size: 64}), flow("max", Flow{Size: 99, To: ipv6})}, Count: 999}, 0, true},
		"made up":       {Plan{Flows: []Flow{flow("100M", Flow{Size: 64})}, Duration: 30 * ms}, 8 * ms, true},
		"skipped":       {Plan{Flows: []Flow{flow("100M", Flow{Size: 64})}, Duration: 40 * ms}, 20 * ms, true},
		"unequal rates": {Plan{Flows: []Flow{flow("1G", Flow{}), flow("2G", Flow{})}, Count: 99}, 0, false},
		"unequal ends":  {Plan{Flows: []Flow{flow("1G", Flow{Count: 9}), flow("1G", Flow{})}, Count: 99}, 0, false},
		"colliding":     {Plan{Flows: []Flow{flow("700kpps", Flow{Size: 64}), flow("700kpps", Flow{})}, Count: 99}, 0, false},
		"random":        {Plan{Flows: []Flow{flow("1G", Flow{Pattern: "poisson"})}, Count: 99}, 0, false},
	} {
		single, dealing := newWire(), &dealingWire{wire: newWire()}
		for _, w := range []*wire{single, dealing.wire} {
			w.stall, w.stallAt = c.stall, w.now.Add(10*ms)
		}
		want := single.run(t, c.plan)
		g, _ := New(c.plan, dealing.info)
		got, err := g.Run(t.Context(), dealing, nil)
		if err != nil || (dealing.runs > 0) != c.rotates {
			t.Fatalf("%s: %d runs, error %v", name, dealing.runs, err)
		}
		if c.stall > 0 { // The two queues are not equally deep, so they ride out a stall differently.
			if !near(float64(got.Packets), float64(want.Packets), 0.1) || !near(float64(got.LatePackets), float64(want.LatePackets), 0.2) ||
				(got.Skipped > 0) != (want.Skipped > 0) {
				t.Errorf("%s:\n got %+v\nwant %+v", name, got, want)
			}
			continue
		}
		if got.Packets != want.Packets || !reflect.DeepEqual(got.Flows, want.Flows) || got.Shortfall != want.Shortfall ||
			g.paced && !near(float64(got.Wire), float64(want.Wire), 1e-5) {
			t.Fatalf("%s:\n got %+v\nwant %+v", name, got, want)
		}
		for i, p := range dealing.sent {
			const sourcePort = 34
			if q := single.sent[i]; len(p.Data) != len(q.Data) || p.Data[sourcePort+1] != q.Data[sourcePort+1] || g.paced && p.At.Sub(q.At).Abs() > 1 {
				t.Fatalf("%s: frame %d is %x at %d, want %x at %d", name, i, p.Data, p.At, q.Data, q.At)
			}
		}
	}
}

func TestMarksMeasureWhatTheirPacketsWould(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		const flows, length = 4, 60
		flag := rapid.SampledFrom([]uint32{0, unpacedFlag}).Draw(r, "flag")
		marked, single := newTally(true, 0), newTally(true, 0)
		for flow := range uint32(flows) {
			marked.find(&packet.Packet{}, flow|flag, 0, 0)
			single.find(&packet.Packet{}, flow|flag, 0, 0)
		}
		for i := range 40 {
			mark := burst.Mark{
				At: units.Time(1000 * i), Due: rapid.Uint32Range(0, 5000).Draw(r, "due"), Numbers: 1, Flows: 1, Length: length,
				Flow: rapid.Uint16Range(0, flows-1).Draw(r, "flow"),
			}
			mark.Number = uint32(single.meters[mark.Flow].next + rapid.SampledFrom([]int64{0, 0, 0, 0, 0, 0, 0, 0, 0, 2, -2}).Draw(r, "skip"))
			if rapid.Bool().Draw(r, "across flows") {
				mark.Flows = flows - mark.Flow
			} else {
				mark.Numbers = rapid.Uint16Range(1, 99).Draw(r, "numbers")
			}
			marked.addMarks([]burst.Mark{mark}, 0)
			for _, m := range single.meters[mark.Flow:][:mark.Flows] {
				for number := range uint32(mark.Numbers) {
					m.add(mark.Number+number, mark.Due, mark.At, length+24)
				}
			}
		}
		if got, want := marked.result(nil), single.result(nil); !reflect.DeepEqual(got, want) || marked.marked != got.Packets+got.Duplicates {
			r.Fatalf("\n got %+v\nwant %+v", got, want)
		}
	})
}
