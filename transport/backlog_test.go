package transport

import (
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// The writer runs once a millisecond, and the controller would allow 10 Gb/s.
func TestBacklogFollowsWhatLeaves(t *testing.T) {
	for _, test := range []struct {
		reader      units.Rate
		run         time.Duration
		least, most units.Bytes
	}{
		{400 * units.Mbps, 250 * time.Millisecond, 0, units.MiB},
		{20 * units.Gbps, 30 * time.Millisecond, 4 * units.MB, 6 * units.MB},
	} {
		n := newNetwork(t, 1, func(c *Config) {
			c.MTU, c.Simulated = 9000, true
			c.Controller = func() congestion.Controller { return fixedRate(10 * units.Gbps) }
		})
		n.delay = 100 * time.Microsecond
		client, server := n.connect()
		data := make([]byte, 8*units.MB)
		// A slow reader first fills its window, and the backlog then drains.
		for range test.run / time.Millisecond {
			client.Write(data)
			client.Touch()
			n.readAt(server, test.reader, time.Millisecond)
		}
		client.Write(data)
		if backlog := units.Bytes(client.sender.Unsent()); backlog < test.least || backlog > test.most {
			t.Errorf("with a reader of %v, the backlog is %v", test.reader, backlog)
		}
	}
}
