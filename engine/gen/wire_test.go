package gen

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// wire is a raw port in virtual time that keeps every frame.
type wire struct {
	info     port.Info
	now      units.Time
	sent     []packet.Packet
	reported int
	// cost is the least time from one frame to the next.
	cost    time.Duration
	free    units.Time
	spoil   map[int]bool
	buffers [8][maxFrame]byte
	// The host stops for stall, at its first wait after stallAt.
	stall   time.Duration
	stallAt units.Time
}

func newWire() *wire {
	return &wire{info: port.Info{IO: "dpdk", MTU: 9000, LinkRate: 10 * units.Gbps}, now: 1 << 40}
}

func (w *wire) Info() port.Info           { return w.info }
func (w *wire) Now() units.Time           { return w.now }
func (w *wire) Wake()                     {}
func (w *wire) Close() error              { return nil }
func (w *wire) MAC() net.HardwareAddr     { return net.HardwareAddr{2, 0, 0, 0, 0, 1} }
func (w *wire) LocalAddr() netip.AddrPort { return netip.MustParseAddrPort("10.0.0.1:1") }

func (w *wire) Resolve(context.Context, netip.Addr) (net.HardwareAddr, error) {
	return net.HardwareAddr{2, 0, 0, 0, 0, 2}, nil
}

func (w *wire) Wait(until units.Time) {
	if w.now = max(w.now, until); w.now >= w.stallAt {
		w.now, w.stall = w.now.Add(w.stall), 0
	}
}

// dirty is what a recycled buffer holds when it does not hold our last frame.
var dirty = bytes.Repeat([]byte{0xa5}, maxFrame)

func (w *wire) Reserve(out []packet.Packet) int {
	n := min(len(out), len(w.buffers), 256-len(w.sent)+w.reported)
	for i := range n {
		out[i] = packet.Packet{Data: w.buffers[i][:]}
	}
	return n
}

func (w *wire) Send(out []packet.Packet) error {
	for i, p := range out {
		p.Data, p.At = slices.Clone(p.Data), max(p.At, w.now, w.free)
		w.sent, w.free = append(w.sent, p), p.At.Add(w.cost)
		if len(w.sent)%3 == 0 {
			copy(out[i].Data, dirty)
		}
	}
	return nil
}

func (w *wire) Poll(_ []packet.Packet, left []packet.Departure) (_, departed int, _ error) {
	for ; w.reported < len(w.sent) && w.sent[w.reported].At <= w.now && departed < len(left); w.reported++ {
		if p := w.sent[w.reported]; p.Tag != 0 {
			left[departed] = packet.Departure{Tag: p.Tag, At: p.At, Spoiled: w.spoil[w.reported]}
			departed++
		}
	}
	return 0, departed, nil
}

func (w *wire) run(t *testing.T, plan Plan) Sent {
	t.Helper()
	g, err := New(plan, w.info)
	if err != nil {
		t.Fatal(err)
	}
	sent, err := g.Run(t.Context(), w, nil)
	if err != nil {
		t.Fatal(err)
	}
	return sent
}

// gap returns the nanoseconds from frame i to the next.
func (w *wire) gap(i int) float64 {
	return float64(w.sent[i+1].At-w.sent[i].At) + (float64(w.sent[i+1].Picos)-float64(w.sent[i].Picos))/1000
}

func (w *wire) received() Received {
	t := newTally(true, 0)
	t.add(w.sent)
	return t.result(nil)
}

func rate(text string) (r Rate) {
	if err := r.Set(text); err != nil {
		panic(err)
	}
	return r
}

var addr = netip.MustParseAddr

// flow completes f with a destination and a rate.
func flow(at string, f Flow) Flow {
	if f.Port, f.Rate = 7447, rate(at); !f.To.IsValid() {
		f.To = netip.MustParseAddr("10.0.0.2")
	}
	return f
}
