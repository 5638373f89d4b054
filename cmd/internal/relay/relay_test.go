package relay

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// scripted is a port in virtual time whose arrivals are known beforehand.
type scripted struct {
	port.Port
	now      *units.Time
	arrivals []packet.Packet
	sent     []packet.Packet
}

func (p *scripted) Now() units.Time { return *p.now }
func (p *scripted) Info() port.Info { return port.Info{ReceiveDrops: 1, SendDrops: 2} }

func (p *scripted) Reserve(out []packet.Packet) int {
	for i := range out {
		out[i] = packet.Packet{Data: make([]byte, 1514), At: *p.now}
	}
	return len(out)
}

func (p *scripted) Send(out []packet.Packet) error {
	p.sent = append(p.sent, out...)
	return nil
}

func (p *scripted) Poll(in []packet.Packet, _ []packet.Departure) (n, _ int, _ error) {
	for ; n < len(in) && len(p.arrivals) > 0 && p.arrivals[0].At <= *p.now; n++ {
		in[n], p.arrivals = p.arrivals[0], p.arrivals[1:]
	}
	return n, 0, nil
}

// numbered takes 100 µs at 100 Mb/s.
func numbered(i int) []byte {
	return append([]byte{1, 6: 2, 13: 0}, bytes.Repeat([]byte{byte(i)}, 1212)...)
}

// carry offers 200 frames at twice the link's rate to a relay that runs once every period.
func carry(t *testing.T, period time.Duration) (sent []packet.Packet, stats Stats) {
	var now units.Time
	a, b := &scripted{now: &now}, &scripted{now: &now}
	for i := range 200 {
		a.arrivals = append(a.arrivals, packet.Packet{Data: numbered(i), At: units.Time(i) * 50_000})
	}
	for _, filler := range [][]byte{{1, 12: 0x88, 0x08, 59: 0}, make([]byte, 60)} {
		a.arrivals = append(a.arrivals, packet.Packet{Data: filler, At: 10_000_000})
	}
	path := link.Config{Hops: []link.Hop{{Rate: 100 * units.Mbps, Delay: time.Millisecond, Buffer: 25 * units.KB, Loss: 0.05}}}
	relay, err := New(a, b, Config{Forward: path, Reverse: path})
	for ; err == nil && now < units.Time(100*time.Millisecond); now = now.Add(period) {
		for next := now; err == nil && next <= now; {
			next, err = relay.step()
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	stats, _ = relay.Stats()
	return b.sent, stats
}

func TestAStallMakesFramesLateButLosesNoMore(t *testing.T) {
	punctual, want := carry(t, 10*time.Microsecond)
	if first := punctual[0]; first.At != 1_100_000 || !bytes.Equal(first.Data, numbered(0)) {
		t.Errorf("the first frame left at %d", first.At)
	}
	if want.Frames+want.Overflowed+want.Lost != 200 || want.Overflowed < 75 || want.Lost == 0 || want.Fillers != 2 || want.LateFrames != 0 || want.HostDrops != 3 {
		t.Errorf("punctual: %+v", want)
	}
	stalled, got := carry(t, 9*time.Millisecond)
	if !slices.EqualFunc(punctual, stalled, func(a, b packet.Packet) bool { return bytes.Equal(a.Data, b.Data) }) {
		t.Error("the stall changed which frames came")
	}
	if got.QueueMean != want.QueueMean || got.LateFrames < got.Frames*9/10 || got.LateMax < 7*time.Millisecond {
		t.Errorf("stalled: %+v", got)
	}
}
