package transport

import (
	"net/netip"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// witness is a controller that notes what it is told.
type witness struct {
	fixedRate
	sent, resolved int
	firstRTT       time.Duration
}

func (w *witness) Sent(_ *congestion.Packet, path *congestion.Path) units.Rate {
	if w.sent++; w.sent == 1 {
		w.firstRTT = path.MinRTT
	}
	return units.Rate(w.fixedRate)
}

func (w *witness) Resolved(_ units.Time, packets []congestion.Packet, _ *congestion.Path) {
	w.resolved += len(packets)
}

func TestNewAddressStartsRateAndRTTAfreshButANewPortDoesNot(t *testing.T) {
	newPort := netip.AddrPortFrom(clientAddress.Addr(), 4001)
	for _, download := range []bool{false, true} {
		n := newNetwork(t, 1, nil)
		from, to := n.connect()
		if download {
			from, to = to, from
		}
		var made []*witness
		from.SetControllerFunc(func() congestion.Controller {
			made = append(made, &witness{fixedRate: fixedRate(20 * units.Mbps)})
			return made[len(made)-1]
		})
		from.SendZeros(-1)
		to.Discard()
		n.run(200 * time.Millisecond)
		n.clientAt = newPort
		if n.run(1500 * time.Millisecond); len(made) != 1 {
			t.Fatalf("download %v: %d controllers after a change of port", download, len(made))
		}
		n.clientAt, n.delay = otherAddress, 40*time.Millisecond
		if n.run(2 * time.Second); len(made) != 2 {
			t.Fatalf("download %v: %d controllers after a move", download, len(made))
		}
		fresh, rtt := made[1], from.Stats().Local.MinRTT
		if rtt != 2*n.delay || fresh.firstRTT < rtt || fresh.resolved == 0 || fresh.resolved > fresh.sent {
			t.Errorf("download %v: least RTT %s; the new controller saw %+v", download, rtt, fresh)
		}
	}
}

func TestOnePacketFromANewAddressDrawsOneChallenge(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, _ := n.connect()
	n.run(100 * time.Millisecond)
	drawn := 0
	n.drop = func(d datagram) bool {
		if d.to == otherAddress {
			drawn += len(d.data)
		}
		return false
	}
	ping := n.sealed(client, make([]byte, challengeLen-wire.Overhead))
	n.inject(datagram{from: otherAddress, to: serverAddress, at: n.now, data: ping})
	if n.run(time.Second); drawn != len(ping) {
		t.Errorf("%d bytes drew %d", len(ping), drawn)
	}
}

func TestOnlyTheTokenThatWasSentMovesAClient(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(100 * time.Millisecond)
	// The client forges its source, so it never sees a Challenge.
	n.clientAt, n.loss = otherAddress, 1
	tokens := map[uint64]bool{0: true}
	for port := range uint16(3) {
		n.clientAt = netip.AddrPortFrom(otherAddress.Addr(), 1+port)
		n.say(client, make([]byte, challengeLen))
		n.run(time.Millisecond)
		token := server.migration.token
		if tokens[token] {
			t.Fatalf("the token %d can be guessed", token)
		}
		tokens[token] = true
		for _, guess := range []uint64{0, token + 1, token ^ 1<<63} {
			n.say(client, wire.AppendValue(nil, wire.Response, guess))
		}
		if n.run(time.Millisecond); server.peer != clientAddress {
			t.Fatalf("a guess moved the client to %s", server.peer)
		}
	}
	n.say(client, wire.AppendValue(nil, wire.Response, server.migration.token))
	if n.run(time.Millisecond); server.peer != n.clientAt {
		t.Errorf("the right token left the client at %s", server.peer)
	}
}
