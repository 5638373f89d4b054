package transport

import (
	"errors"
	"flag"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// A fixed seed by default; -rapid.seed still chooses another.
func init() { _ = flag.Set("rapid.seed", "1") }

func TestEveryByteArrivesOnceWhateverTheNetworkDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		mtu := rapid.SampledFrom([]int{576, 1280, 1500, 9000}).Draw(t, "mtu")
		n := newNetwork(t, rapid.Uint64().Draw(t, "seed"), func(c *Config) {
			c.MTU, c.HandshakeTimeout, c.IdleTimeout = mtu, time.Minute, time.Minute
		})
		n.loss = float64(rapid.IntRange(0, 30).Draw(t, "loss %")) / 100
		n.duplicate = float64(rapid.IntRange(0, 30).Draw(t, "duplicate %")) / 100
		n.delay = time.Duration(rapid.IntRange(10, 100_000).Draw(t, "delay µs")) * time.Microsecond
		n.jitter = n.delay * time.Duration(rapid.IntRange(0, 200).Draw(t, "jitter %")) / 100
		client, server := n.connect()
		up := n.pipe(client, server, rapid.IntRange(0, 700).Draw(t, "kB up")*1001)
		down := n.pipe(server, client, rapid.IntRange(0, 300_000).Draw(t, "bytes down"))
		n.until("whole streams", 5*time.Minute, func() bool {
			upDone := up.pump(t)
			return down.pump(t) && upDone
		})
		if n.server.Accept() != nil {
			t.Fatalf("one handshake made two connections")
		}
	})
}

func TestSlowReaderStopsTheSender(t *testing.T) {
	n := newNetwork(t, 1, func(c *Config) { c.MTU = 9000 })
	client, server := n.connect()
	p := n.pipe(client, server, 10e6)
	p.halt = true
	end := n.now.Add(time.Minute)
	n.until("end of the pause", 2*time.Minute, func() bool { return p.pump(t) || n.now > end })
	if held := server.Stats().Received; held > 7*units.MB || held < minWindow {
		t.Errorf("the receiver holds %s unread", held)
	}
	p.halt = false
	n.complete(p, time.Second)
	if waited := client.Stats().Local.ReceiverTime; waited < 55*time.Second {
		t.Errorf("only %s is put down to the receiver", waited)
	}
}

func TestLostTailIsFoundWithinAFewRoundTrips(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(time.Second)
	start := n.now
	n.drop = func(datagram) bool { return n.now.Sub(start) < time.Millisecond }
	if took := n.complete(n.pipe(client, server, 3000), time.Second); took > 12*n.delay {
		t.Errorf("took %s", took)
	}
	if lost := client.Stats().Local.Lost; lost != 3 {
		t.Errorf("%d packets counted lost, want 3", lost)
	}
}

func TestRunOfLossesAtTheTailIsSoonOver(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(time.Second / 2)
	run := 30
	n.drop = func(d datagram) bool {
		if d.from == clientAddress {
			run--
		}
		return d.from == clientAddress && run >= 0
	}
	n.complete(n.pipe(client, server, 3000), time.Second)
}

func TestSteadyReorderingStopsCountingAsLoss(t *testing.T) {
	n := newNetwork(t, 1, nil)
	n.jitter = 2 * time.Millisecond
	client, server := n.connect()
	n.complete(n.pipe(client, server, 4e6), time.Second)
	if sent, needed := client.Stats().Local.Packets, int64(4e6)/1400; sent > needed*105/100 {
		t.Errorf("%d packets sent where %d would do", sent, needed)
	}
}

func TestOutageAndRebindingAreRiddenOut(t *testing.T) {
	for _, download := range []bool{false, true} {
		n := newNetwork(t, 1, nil)
		from, to := n.connect()
		if download {
			from, to = to, from
		}
		p := n.pipe(from, to, 3e6)
		n.until("first third", time.Second, func() bool { return p.pump(t) || p.read > 1e6 })
		n.loss = 1
		n.run(14 * time.Second)
		n.loss = 0
		n.until("second third", time.Second, func() bool { return p.pump(t) || p.read > 2e6 })
		n.clientAt = otherAddress
		n.complete(p, 2*time.Second)
		if mtu := from.Stats().Local.MTU; mtu != 1500 {
			t.Errorf("download %v: MTU %d", download, mtu)
		}
	}
}

// An idle connection was last heard a keep-alive before the outage, and is tried again only some time after it.
func TestIdleConnectionOutlastsAnOutageWheneverItBegins(t *testing.T) {
	for idle := time.Second; idle < 2*time.Second; idle += 50 * time.Millisecond {
		n := newNetwork(t, 1, nil)
		client, server := n.connect()
		n.run(idle)
		n.loss = 1
		n.run(13 * time.Second)
		n.loss = 0
		n.complete(n.pipe(client, server, 3000), 2*time.Second)
	}
}

func TestPathMTU(t *testing.T) {
	n := newNetwork(t, 1, func(c *Config) { c.MTU = 9000 })
	pathMTU := 1500
	n.drop = func(d datagram) bool { return len(d.data)+packet.HeaderLen(d.to) > pathMTU }
	client, server := n.connect()
	p := n.pipe(client, server, 8e6)
	for _, step := range []struct{ path, want int }{{1500, 1500}, {1410, 1400}, {700, 576}, {9000, 9000}} {
		pathMTU = step.path
		if step.path > client.Stats().Local.MTU*2 {
			n.run(mtuRest + time.Second)
		}
		goal := p.read + 1e6
		n.until("progress", time.Second, func() bool { return p.pump(t) || p.read > goal })
		if got := client.Stats().Local.MTU; got != step.want {
			t.Errorf("MTU %d on a path of %d, want %d", got, step.path, step.want)
		}
	}
}

func TestRateCapBindsBothDirections(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	client.SetMaxRate(20*units.Mbps, 10*units.Mbps)
	n.run(100 * time.Millisecond)
	client.SendZeros(-1)
	server.SendZeros(-1)
	client.Discard()
	server.Discard()
	n.run(time.Second)
	for want, c := range map[units.Rate]*Conn{20 * units.Mbps: client, 10 * units.Mbps: server} {
		if got := units.RateOf(units.Bytes(c.Stats().Local.Packets*1538), time.Second); got < want*0.99 || got > want*1.01 {
			t.Errorf("sent at %s under a cap of %s", got, want)
		}
	}
}

func TestCloseLeavesFinalFiguresAndNoState(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.loss = 0.05
	n.complete(n.pipe(server, client, 1e6), time.Second)
	n.loss = 0
	client.Close("")
	n.until("close", 4*n.delay, func() bool { return client.Done() && server.Done() })
	if got, want := client.Stats().Remote, server.Stats().Local; got != want || got.Lost == 0 || got.MinRTT != 2*n.delay {
		t.Errorf("the client was told %+v of %+v", got, want)
	}
	n.run(time.Millisecond)
	if !errors.Is(server.Err(), ErrClosed) || len(n.client.byID)+len(n.server.byID) != 0 {
		t.Errorf("error %v, with %d connections left", server.Err(), len(n.client.byID)+len(n.server.byID))
	}
}

func TestAbortCarriesItsReasonAsPlainText(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	server.Close("disk\x1b[2J\nfull")
	n.until("close", time.Second, client.Done)
	if err := client.Err(); !errors.Is(err, ErrAborted) || !strings.HasSuffix(err.Error(), "full") || strings.ContainsAny(err.Error(), "\x1b\n") {
		t.Errorf("error %q", err)
	}
}

func TestIdleConnectionLivesUntilThePeerVanishes(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(time.Minute)
	if !client.Established() || !server.Established() {
		t.Fatalf("idle ends: %v, %v", client.Err(), server.Err())
	}
	n.drop = func(d datagram) bool { return d.to == serverAddress }
	n.until("time-out", 17*time.Second, func() bool { return client.Done() && server.Done() })
	if !errors.Is(server.Err(), ErrTimeout) || client.Err() == nil {
		t.Errorf("errors %v and %v", client.Err(), server.Err())
	}
}

func TestProbesKeepTheirTimesAndLearnTheirFates(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, _ := n.connect()
	probes := make([]Probe, 300)
	for i := range probes {
		probes[i] = Probe{Offset: time.Duration(i) * 7 * time.Microsecond, Size: units.Bytes(200 + i), TTL: uint8(i % 2)}
	}
	if err := client.SendProbes([]Probe{{Size: 1539}}); err == nil {
		t.Error("a probe above the MTU was accepted")
	}
	if err := client.SendProbes(probes); err != nil {
		t.Fatal(err)
	}
	n.until("fates", time.Second, func() bool { return !client.Probing() })
	for i, p := range probes {
		arrivedWell := p.Stamped && p.Arrived.Sub(p.Sent) == n.delay
		if p.Sent.Sub(probes[0].Sent) != p.Offset || p.Size != units.Bytes(200+i) || p.Lost != (p.TTL == 1) || p.Lost == arrivedWell {
			t.Fatalf("probe %d: %+v", i, p)
		}
	}
}
