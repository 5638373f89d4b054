package transport

import (
	"math/bits"
	"net/netip"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// tap notes every packet that one address sends.
type tap struct {
	at    []units.Time
	sizes []units.Bytes
}

func (n *network) tap(from netip.AddrPort) *tap {
	seen := new(tap)
	n.drop = func(d datagram) bool {
		if d.from == from {
			seen.at, seen.sizes = append(seen.at, n.now), append(seen.sizes, packet.WireSize(len(d.data), d.to))
		}
		return false
	}
	return seen
}

// expectPeak checks the busiest second, wherever it starts.
func (p *tap) expectPeak(t *testing.T, low, high units.Rate) {
	t.Helper()
	var inWindow, most units.Bytes
	for first, last := 0, 0; last < len(p.at); last++ {
		for inWindow += p.sizes[last]; p.at[last].Sub(p.at[first]) >= time.Second; first++ {
			inWindow -= p.sizes[first]
		}
		most = max(most, inWindow)
	}
	if peak := units.RateOf(most, time.Second); peak < low || peak > high {
		t.Fatalf("the busiest second had %s, want %s to %s", peak, low, high)
	}
}

const testCap = 10 * units.Mbps

func cappedNetwork(t *testing.T) *network {
	shared := new(quota.Rate)
	shared.Set(testCap)
	return newNetwork(t, 1, func(c *Config) {
		c.MTU, c.Quota = 9000, func(Key) quota.Terms { return quota.Terms{Sending: shared.Under()} }
	})
}

// Each connection's own cap is the whole limit, as when all were idle a moment ago.
func TestQuotaHoldsForConnectionsThatBurstTogether(t *testing.T) {
	n := cappedNetwork(t)
	seen := n.tap(serverAddress)
	var servers []*Conn
	for range 32 {
		client, server := n.connect()
		client.Discard()
		servers = append(servers, server)
	}
	for _, server := range servers {
		server.SetMaxRate(testCap, 0)
		server.SendZeros(-1)
	}
	n.run(time.Second)
	seen.expectPeak(t, 0.95*testCap, 1.05*testCap)
	n.run(19 * time.Second)
	seen.expectPeak(t, 0.95*testCap, 1.05*testCap)
	for i, server := range servers {
		if got := units.RateOf(server.Stats().Delivered, 20*time.Second); got < testCap/32/2 {
			t.Errorf("connection %d got %s, under half of its share", i, got)
		}
	}
}

func train(count int) []Probe {
	probes := make([]Probe, count)
	for i := range probes {
		probes[i] = Probe{Offset: time.Duration(i) * 10 * time.Microsecond, Size: 1538}
	}
	return probes
}

// probeAgain keeps the connections probing for d, and returns how many trains left whole.
func (n *network) probeAgain(d time.Duration, count int, conns ...*Conn) (whole int) {
	sets, end := make([][]Probe, len(conns)), n.now.Add(d)
	n.until("end", 2*d, func() bool {
		for i, c := range conns {
			if c.Probing() {
				continue
			}
			if set := sets[i]; set != nil && set[count-1].Sent.Sub(set[0].Sent) == set[count-1].Offset {
				whole++
			}
			sets[i] = train(count)
			if err := c.SendProbes(sets[i]); err != nil {
				n.t.Fatalf("%v", err)
			}
		}
		return n.now > end
	})
	return whole
}

func TestProbesKeepToTheCapAndTheirTrainsStayWhole(t *testing.T) {
	for _, test := range []struct {
		name               string
		forward            bool
		conns, count, want int
	}{{"reverse", false, 1, 200, 16}, {"forward", true, 1, 200, 16}, {"many", false, 8, 20, 150}, {"too long for a second", false, 1, 3000, 0}} {
		t.Run(test.name, func(t *testing.T) {
			n := cappedNetwork(t)
			var senders []*Conn
			for range test.conns {
				client, server := n.connect()
				server.SetMaxRate(testCap, testCap)
				senders = append(senders, map[bool]*Conn{true: client, false: server}[test.forward])
			}
			n.run(2 * time.Second)
			seen := n.tap(map[bool]netip.AddrPort{true: clientAddress, false: serverAddress}[test.forward])
			if whole := n.probeAgain(5*time.Second, test.count, senders...); whole < test.want {
				t.Errorf("%d whole trains, want %d", whole, test.want)
			}
			seen.expectPeak(t, 0.9*testCap, 1.05*testCap)
		})
	}
}

// Nothing but its cap holds an upload back, so first packets and MTU probes must not be free.
func TestManyUploadsKeepToTheSumOfTheirCaps(t *testing.T) {
	const conns = 128
	n := cappedNetwork(t)
	n.delay = 20 * time.Microsecond
	seen := n.tap(clientAddress)
	var servers []*Conn
	for range conns {
		client, server := n.connect()
		client.SendZeros(-1)
		server.Discard()
		servers = append(servers, server)
		for _, server := range servers {
			server.SetMaxRate(0, testCap/units.Rate(int(1)<<bits.Len(uint(len(servers)-1))))
		}
	}
	n.run(2 * time.Second)
	handshakes := units.RateOf(conns*2*packet.WireSize(256, serverAddress), time.Second)
	seen.expectPeak(t, 0.95*testCap, 1.1*testCap+handshakes)
}

func TestRaisedCapEndsALongGap(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	client.SetMaxRate(lowestCap, 0)
	// Like RAPID's trains, this controller's rate is planned once.
	client.SetControllerFunc(func() congestion.Controller { return fixedRate(lowest(client.path.MaxRate, 200*units.Mbps)) })
	server.Discard()
	client.SendZeros(100_000)
	n.run(100 * time.Millisecond)
	client.SetMaxRate(0, 0)
	n.until("the rest", 100*time.Millisecond, client.Flushed)
}
