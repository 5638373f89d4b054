package udp

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

func TestArrivalsGatherOnlyAsFarAsTheBufferAllows(t *testing.T) {
	for _, c := range []struct {
		room units.Bytes
		rate units.Rate
		want time.Duration
	}{
		{250 * units.KB, 100 * units.Mbps, longestDoze},
		{250 * units.KB, 10 * units.Gbps, 200 * time.Microsecond},
		{50 * units.KB, units.Gbps, 400 * time.Microsecond},
		{0, 100 * units.Mbps, 0}, // no kernel stamps
	} {
		in := intake{room: c.room}
		for at := units.Time(0); at < units.Time(5*longestDoze); at = at.Add(c.rate.TimeFor(1250)) {
			in.bytes += 1250
			in.measure(at)
		}
		if (in.patience - c.want).Abs() > c.want/20 {
			t.Errorf("%v at %v: %v", c.room, c.rate, in.patience)
		}
	}
}

func TestADozeSleepsThroughArrivalsAndEnds(t *testing.T) {
	a, b := open(t), open(t)
	send(t, a, packet.Packet{Data: []byte("first"), Peer: via("127.0.0.1", b)})
	collect(t, b, 1, 0)
	send(t, a, packet.Packet{Data: []byte("second"), Peer: via("127.0.0.1", b)})
	b.intake.patience = longestDoze
	start := b.Now()
	b.Doze(units.Never)
	if slept := b.Now().Sub(start); slept < longestDoze {
		t.Errorf("woke after %v", slept)
	}
	collect(t, b, 1, 0)
}
