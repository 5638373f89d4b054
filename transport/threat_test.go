package transport

// Each test here holds one line of the threat model in docs/protocol.md.

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// sealed returns the next packet of c without sending it.
func (n *network) sealed(c *Conn, frames []byte) []byte {
	out := packet.Packet{Data: make([]byte, wire.Overhead+len(frames))}
	c.emit(&out, append(out.Data[:wire.HeaderLen], frames...), n.now, silent)
	c.sealEmitted()
	return out.Data
}

// offer hands the server a packet, and returns what it sends at once.
func (n *network) offer(from netip.AddrPort, data []byte) (answer []byte) {
	n.server.Receive(n.now, &packet.Packet{Data: bytes.Clone(data), Peer: from, At: n.now})
	out := []packet.Packet{{Data: n.buffers[0][:]}}
	if n.server.Transmit(n.now, n.now, out) == 0 {
		return nil
	}
	return bytes.Clone(out[0].Data)
}

// cookieFor returns the cookie that the server gives a Hello from clientAddress.
func (n *network) cookieFor(id uint64, message []byte) wire.Cookie {
	n.t.Helper()
	kind, _, body, _ := wire.Split(n.offer(clientAddress, wire.AppendHello(nil, id, wire.Cookie{}, message)))
	cookie, ok := wire.ParseRetry(body)
	if kind != wire.Retry || !ok {
		n.t.Fatalf("a first Hello drew a packet of kind %d", kind)
	}
	return cookie
}

func TestNoTwoPacketsShareAKeystream(t *testing.T) {
	keystreams := map[string]bool{}
	zeros := make([]byte, 32)
	for seed := range uint64(2) {
		n := newNetwork(t, seed, nil)
		client, server := n.connect()
		for range 300 {
			for _, c := range []*Conn{client, server} {
				keystream := string(n.sealed(c, zeros)[wire.HeaderLen:][:len(zeros)])
				if keystreams[keystream] || keystream == string(zeros) {
					t.Fatalf("packet %d is in the clear, or repeats a keystream", c.flight.next-1)
				}
				keystreams[keystream] = true
			}
		}
	}
}

// With one key, ID and all else alike, only the ephemeral keys can make sessions differ.
func TestSessionKeysDependOnBothEphemeralKeys(t *testing.T) {
	seen := map[string]bool{}
	for _, ephemerals := range [][2]byte{{1, 1}, {1, 2}, {2, 1}} {
		n := newNetwork(t, 1, nil)
		n.client.config.Rand = fixedRandom(make([]byte, 8), bytes.Repeat([]byte{8 * ephemerals[0]}, 32))
		n.server.config.Rand = fixedRandom(bytes.Repeat([]byte{8 * ephemerals[1]}, 32))
		client, _ := n.connect()
		seen[string(n.sealed(client, []byte{0}))] = true
	}
	if len(seen) != 3 {
		t.Errorf("three sessions had %d keys", len(seen))
	}
}

func TestEveryBitOfAPacketIsProtectedAndAReplayIsDropped(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(100 * time.Millisecond)
	data, before := n.sealed(client, append(wire.AppendValue(nil, wire.Stream, 0), "x"...)), n.server.Rejected()
	for bit := range 8 * len(data) {
		damaged := bytes.Clone(data)
		damaged[bit/8] ^= 1 << (bit % 8)
		n.offer(clientAddress, damaged)
	}
	if got := n.server.Rejected() - before; got != uint64(8*len(data)) || server.Stats().Received != 0 {
		t.Fatalf("%d of %d damaged packets were rejected", got, 8*len(data))
	}
	if n.offer(clientAddress, data); server.Stats().Received != 1 {
		t.Fatal("a forgery used up the true packet's number")
	}
	heard, before := server.lastHeard, n.server.Rejected()
	n.now++
	n.offer(clientAddress, data)
	n.offer(otherAddress, data)
	if n.server.Rejected() != before+2 || server.lastHeard != heard || server.migration.candidate.IsValid() {
		t.Error("a replayed packet was taken")
	}
}

func TestCookieIsForOneAddressOneHelloAndTenSeconds(t *testing.T) {
	type attempt struct {
		from    netip.AddrPort
		id      uint64
		cookie  wire.Cookie
		message []byte
	}
	for name, change := range map[string]func(*network, *attempt){
		"":           func(n *network, _ *attempt) { n.now = n.now.Add(10 * time.Second) },
		"expired":    func(n *network, _ *attempt) { n.now = n.now.Add(10*time.Second + 1) },
		"redated":    func(_ *network, a *attempt) { a.cookie[7] ^= 1 },
		"made up":    func(_ *network, a *attempt) { a.cookie[wire.CookieLen-1] ^= 1 },
		"address":    func(_ *network, a *attempt) { a.from = netip.AddrPortFrom(otherAddress.Addr(), a.from.Port()) },
		"port":       func(_ *network, a *attempt) { a.from = netip.AddrPortFrom(a.from.Addr(), 9) },
		"ID":         func(_ *network, a *attempt) { a.id++ },
		"message":    func(_ *network, a *attempt) { a.message[0]++ },
		"its server": func(n *network, _ *attempt) { n.server.cookieKey = newNetwork(t, 2, nil).server.cookieKey },
	} {
		n := newNetwork(t, 1, nil)
		c := n.dial(testKey)
		a := attempt{clientAddress, c.id, n.cookieFor(c.id, c.dialer.message), c.dialer.message}
		change(n, &a)
		hello, want, wantConns := wire.AppendHello(nil, a.id, a.cookie, a.message), wire.Retry, 0
		if name == "" {
			want, wantConns = wire.Welcome, 1
		}
		if answer := n.offer(a.from, hello); wire.Kind(answer[0]) != want || len(n.server.byID) != wantConns || len(answer) >= len(hello) {
			t.Errorf("%q: %d bytes of kind %d, and %d connections", name, len(answer), answer[0], len(n.server.byID))
		}
	}
}

func TestHelloThatCouldAmplifyGetsNoAnswer(t *testing.T) {
	n := newNetwork(t, 1, nil)
	hello := wire.AppendHello(nil, 1, wire.Cookie{}, nil)
	if answer := n.offer(clientAddress, hello[:255]); answer != nil {
		t.Error("a short Hello was answered")
	}
	for _, from := range []string{"224.0.0.1:9", "255.255.255.255:9", "[ff02::1]:9", "192.0.2.1:0"} {
		if n.offer(netip.MustParseAddrPort(from), hello) != nil {
			t.Errorf("a Hello from %s was answered", from)
		}
	}
	for range 2 * maxReplies {
		n.server.Receive(n.now, &packet.Packet{Data: hello, Peer: clientAddress})
	}
	if len(n.server.replies) > maxReplies {
		t.Errorf("%d answers wait", len(n.server.replies))
	}
}

func TestScatteredDataCannotPileUpHoles(t *testing.T) {
	n := newNetwork(t, 1, func(c *Config) { c.Simulated = true })
	client, server := n.connect()
	scatter := func(offset uint64) (taken bool) {
		data := n.sealed(client, append(wire.AppendValue(nil, wire.Stream, offset), 1))
		n.server.Receive(n.now, &packet.Packet{Data: data, Peer: clientAddress})
		return server.acks.received.End() == client.flight.next
	}
	holes := uint64(0)
	for scatter(2*holes + 1) {
		if holes++; holes > 1<<15+1 {
			t.Fatal("no limit on holes")
		}
	}
	if !scatter(0) {
		t.Error("the byte that is next in order was not taken")
	}
}

func TestBlindAcksMeetASkippedNumber(t *testing.T) {
	n := newNetwork(t, 1, func(c *Config) { c.Simulated = true })
	_, server := n.connect()
	for range 11_000 {
		n.sealed(server, []byte{0})
	}
	if server.flight.skipped == 0 {
		t.Error("no number was left out")
	}
}

func TestICMPErrorShortensAHandshakeButCannotEndOne(t *testing.T) {
	for serverStarts, want := range map[time.Duration]error{time.Second: nil, time.Hour: syscall.ECONNREFUSED} {
		n := newNetwork(t, 1, nil)
		start, c := n.now, n.dial(testKey)
		n.drop = func(datagram) bool { return n.now.Sub(start) < serverStarts }
		n.until("outcome", 1500*time.Millisecond, func() bool {
			n.client.Unreachable(n.now, syscall.ECONNREFUSED)
			return c.Done() || c.Established()
		})
		if err := c.Err(); !errors.Is(err, want) || (want != nil && !errors.Is(err, ErrNoAnswer)) {
			t.Errorf("a server that starts after %s: %v", serverStarts, err)
		}
	}
}

// FuzzHandshake offers bytes where a Hello with a valid cookie gets them: as its
// Noise message, and as the payload of a true one. A client gets them as the answer.
func FuzzHandshake(f *testing.F) {
	f.Add(wire.Params{MTU: 1500, Window: 1 << 20}.Append(nil))
	f.Add(wire.Params{MTU: 1, RateCap: 1}.Append(nil))
	f.Add(make([]byte, 55))
	f.Fuzz(func(t *testing.T, data []byte) {
		data = data[:min(len(data), 200)]
		n := newNetwork(t, 1, nil)
		n.offer(clientAddress, wire.AppendHello(nil, 1, n.cookieFor(1, data), data))
		if len(n.server.byID) != 0 {
			t.Fatal("a message made without the key left state")
		}

		c := n.dial(testKey)
		for _, kind := range []wire.Kind{wire.Retry, wire.Welcome, wire.Refuse} {
			if c.receiveHandshake(n.now, kind, data); c.state != dialing {
				t.Fatalf("a forged packet of kind %d settled the handshake", kind)
			}
		}

		handshake, _ := n.client.newNoise(c.id, testKey, true, rand.NewChaCha8([32]byte{}))
		message, _, _, _ := handshake.WriteMessage(nil, data)
		kind, _, body, _ := wire.Split(n.offer(clientAddress, wire.AppendHello(nil, c.id, n.cookieFor(c.id, message), message)))
		if _, valid := wire.ParseParams(data); valid != (kind == wire.Welcome) {
			t.Fatalf("parameters %x drew kind %d", data, kind)
		} else if !valid {
			return
		}
		// Whatever the parameters say, the session must run within the server's own limits.
		_, send, receive, err := handshake.ReadMessage(nil, body)
		if err != nil {
			t.Fatal(err)
		}
		c.start(n.now, send, receive, wire.Params{MTU: 9000}, time.Millisecond)
		c.state, c.pending = open, sendPing
		n.drop = func(d datagram) bool {
			if len(d.data)+packet.HeaderLen(d.to) > 1500 {
				t.Fatalf("a packet of %d bytes", len(d.data))
			}
			return false
		}
		n.run(2 * n.delay)
		server := n.server.Accept()
		server.SendZeros(5 * units.KB)
		if n.run(4 * n.delay); server.Err() != nil {
			t.Fatal(server.Err())
		}
	})
}
