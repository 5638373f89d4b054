package transport

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

type evenRate struct{ fixedRate }

func (r evenRate) Sent(p *congestion.Packet, path *congestion.Path) units.Rate {
	p.Apart = true
	return r.fixedRate.Sent(p, path)
}

func batching(c *Config) { c.Batch = time.Millisecond }

func TestBatchesKeepTheRateWithFewSends(t *testing.T) {
	for name, c := range map[string]struct {
		controller congestion.Controller
		rate       units.Rate
		// The bounds on the wire bytes that leave at one instant.
		least, most units.Bytes
	}{
		"slow":       {fixedRate(100 * units.Mbps), 100 * units.Mbps, 12 * units.KB, 15 * units.KB},
		"fast":       {fixedRate(2 * units.Gbps), 2 * units.Gbps, 60 * units.KB, 63 * units.KB},
		"kept apart": {evenRate{fixedRate(100 * units.Mbps)}, 100 * units.Mbps, 1538, 1538},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 1, batching)
			client, server := n.connect()
			server.Discard()
			client.SetController(c.controller)
			client.SendZeros(-1)
			n.run(50 * time.Millisecond)

			sends, acks, total := map[units.Time]units.Bytes{}, 0, units.Bytes(0)
			n.drop = func(d datagram) bool {
				if d.to != serverAddress {
					acks++
				} else if len(d.data) == 1472 {
					sends[n.now] += 1538
					total += 1538
				}
				return false
			}
			const span = 40 * time.Millisecond
			n.run(span)
			for at, size := range sends {
				if size < c.least || size > c.most {
					t.Fatalf("%v left at %v", size, at)
				}
			}
			if got := units.RateOf(total, span); got < 0.97*c.rate || got > 1.03*c.rate {
				t.Errorf("sent at %v", got)
			}
			if acks > 2*int(span/time.Millisecond)+4 {
				t.Errorf("%d ACKs in %v", acks, span)
			}
		})
	}
}

func TestOnlyASteadyFlowLetsArrivalsWait(t *testing.T) {
	n := newNetwork(t, 1, batching)
	client, server := n.connect()
	n.run(100 * time.Millisecond)
	streamed := func(size int) (steps int) {
		p := n.pipe(client, server, size)
		if client.Write(p.want) != size {
			t.Fatal("no room to write")
		}
		client.Touch()
		for before := server.Stats().Received; server.Stats().Received < before+units.Bytes(size); {
			now := n.now
			if n.step(units.Never); n.server.Streaming(now) {
				steps++
			}
		}
		if n.server.inflowUntil != 0 {
			t.Error("the message's short last packet did not end the stream")
		}
		return steps
	}
	for range 4 {
		if steps := streamed(30_000); steps > 0 {
			t.Errorf("a short message was a stream for %d steps", steps)
		}
	}
	if streamed(200_000) == 0 {
		t.Error("a long message was never a stream")
	}
}
