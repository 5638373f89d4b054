package transport

import (
	"errors"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// longFatNetwork carries 12.5 MB in a round trip.
func longFatNetwork(t *testing.T, terms func(Key) quota.Terms) *network {
	n := newNetwork(t, 1, func(c *Config) {
		c.MTU, c.Simulated, c.Quota = 9000, true, terms
		c.Controller = func() congestion.Controller { return fixedRate(units.Gbps) }
	})
	n.delay = 50 * time.Millisecond
	return n
}

// readAt plays a reader of a limited speed for d, and returns the most that waited for it.
func (n *network) readAt(c *Conn, rate units.Rate, d time.Duration) (mostUnread units.Bytes) {
	buffer := make([]byte, rate.BytesIn(time.Millisecond))
	for range d / time.Millisecond {
		n.run(time.Millisecond)
		_, _ = c.Read(buffer)
		c.Touch()
		mostUnread = max(mostUnread, units.Bytes(c.receiver.Ready()-c.receiver.Consumed()))
	}
	return mostUnread
}

func TestWindowFollowsWhatIsRead(t *testing.T) {
	for _, test := range []struct {
		reader         units.Rate
		loss           float64
		mostHeld, read units.Bytes
	}{
		{0, 0, minWindow, 0}, {0, 0.01, minWindow, 0},
		{20 * units.Mbps, 0, 6 * units.MB, 3 * units.MB},
		{10 * units.Gbps, 0.01, 80 * units.MB, 110 * units.MB},
	} {
		n := longFatNetwork(t, nil)
		client, server := n.connect()
		n.loss = test.loss
		client.SendZeros(-1)
		held := n.readAt(server, test.reader, 1500*time.Millisecond)
		if read := units.Bytes(server.receiver.Consumed()); held > test.mostHeld || read < test.read {
			t.Errorf("%+v: %s held, %s read", test, held, read)
		}
	}
}

func TestStalledConnectionsStayWithinTheBudgetAndSpareOtherKeys(t *testing.T) {
	const budget, sessions = 96 * units.MiB, 32
	memory, otherKey := new(quota.Memory), Key{Name: "other", Secret: [32]byte{9}}
	memory.Set(budget, sessions, quota.PerConnection)
	shares := map[Key]*quota.Share{testKey: memory.NewShare(false), otherKey: memory.NewShare(false)}
	n := longFatNetwork(t, func(key Key) quota.Terms { return quota.Terms{Memory: shares[key]} })
	n.server.SetKeys([]Key{testKey, otherKey})

	var stalled []*Conn
	var held units.Bytes
	for i := range sessions - 1 {
		client, server := n.connect()
		client.SendZeros(-1)
		if i < 3 { // these earn a large window first
			n.readAt(server, 10*units.Gbps, 600*time.Millisecond)
		}
		for server.Write(make([]byte, 1<<20)) > 0 && i%8 == 0 { // and nobody reads these
			server.Touch()
			n.run(2 * n.delay)
		}
		stalled = append(stalled, server)
	}
	n.run(time.Second)
	for _, c := range stalled {
		held += c.Stats().Unread + c.Stats().Undelivered
	}
	if held < budget/3 || held > memory.Held() || memory.Held() > budget {
		t.Errorf("%s buffered and %s claimed, of %s", held, memory.Held(), budget)
	}

	n.dial(otherKey).SendZeros(-1)
	n.run(6 * n.delay)
	fresh := n.server.Accept()
	if n.readAt(fresh, 10*units.Gbps, time.Second); fresh.Stats().Received < 30*units.MB {
		t.Errorf("another key moved only %s", fresh.Stats().Received)
	}
	for _, c := range append(stalled, fresh) {
		c.Close("")
		c.Release()
	}
	if n.run(time.Second); memory.Held() != 0 {
		t.Errorf("%s still claimed", memory.Held())
	}
}

func TestFullBudgetRefusesAndUnfinishedHandshakesGiveTheirsBack(t *testing.T) {
	memory := new(quota.Memory)
	memory.Set(quota.PerConnection*3/2, 1, quota.PerConnection)
	share := memory.NewShare(false)
	n := newNetwork(t, 1, func(c *Config) { c.Quota = func(Key) quota.Terms { return quota.Terms{Memory: share} } })
	n.drop = func(d datagram) bool { return d.from == clientAddress && len(d.data) != 256 } // all but Hellos
	n.dial(testKey)
	refused := n.dial(testKey)
	if n.run(time.Second); !errors.Is(refused.Err(), ErrRefused) {
		t.Errorf("the second client: %v", refused.Err())
	}
	if n.run(5 * time.Second); memory.Held() != 0 {
		t.Errorf("%s still claimed", memory.Held())
	}
}
