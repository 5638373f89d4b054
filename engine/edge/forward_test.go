package edge

import (
	"slices"
	"testing"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// loop is a port that delivers the frames put in it, and keeps those sent.
type loop struct {
	port.Port
	arrivals []packet.Packet
	room     int
	sent     []int
}

func (l *loop) Poll(in []packet.Packet, _ []packet.Departure) (int, int, error) {
	n := copy(in, l.arrivals)
	l.arrivals = l.arrivals[n:]
	return n, 0, nil
}

func (l *loop) Reserve(out []packet.Packet) int {
	out = out[:min(len(out), l.room)]
	for i := range out {
		out[i] = packet.Packet{Data: make([]byte, 1514)}
	}
	return len(out)
}

func (l *loop) Send(out []packet.Packet) error {
	for _, p := range out {
		var s segment
		s.parse(p.Data, Down)
		l.sent = append(l.sent, int(s.ack))
	}
	return nil
}

func TestBunchedAcknowledgementsAreSpacedAndDataOvertakes(t *testing.T) {
	e := mustNew(t, Config{Capacity: both(8 * units.Mbps)})
	ack := handshake(e, spec{from: near, to: far}, 0)
	e.lanes[Up].damper.rate = 8 * units.Mbps
	now, p := units.Time(41*ms), &loop{room: port.Batch}
	for i := range 4 {
		ack.ack, ack.payload = serial(1+1000*(i+1)), 500*(i/3)
		p.arrivals = append(p.arrivals, packet.Packet{Data: ack.build(), At: now})
	}
	f := &forwarder{from: p, to: p, direction: Down}
	if _, err := f.move(e); err != nil {
		t.Fatal(err)
	}
	want := []int{1001, 4001, 2001, 3001}
	for i, after := range []time.Duration{ms, 2 * ms, 3 * ms} {
		if err := f.release(now.Add(after)); err != nil || !slices.Equal(p.sent, want[:2+i]) {
			t.Errorf("after %v: sent %v, %v", after, p.sent, err)
		}
	}
}

func TestFramesWithoutRoomAreCounted(t *testing.T) {
	p := &loop{room: port.Batch - 2, arrivals: slices.Repeat([]packet.Packet{{Data: make([]byte, 60)}}, port.Batch)}
	p.arrivals[0].Data = make([]byte, 2000)
	f := &forwarder{from: p, to: p}
	if _, err := f.move(mustNew(t, Config{})); err != nil || f.refused != 2 || len(p.sent) != port.Batch-2 {
		t.Errorf("%d sent and %d refused, %v", len(p.sent), f.refused, err)
	}
}
