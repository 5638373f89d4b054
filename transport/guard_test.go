package transport

import (
	"bytes"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/spans"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

var otherAddress = netip.MustParseAddrPort("198.51.100.7:5000")

// record keeps a copy of every packet sent from now on.
func (n *network) record() *[]datagram {
	var seen []datagram
	n.drop = func(d datagram) bool {
		d.data = bytes.Clone(d.data)
		seen = append(seen, d)
		return false
	}
	return &seen
}

// say sends frames as an authentic peer that does not follow the protocol would.
func (n *network) say(c *Conn, frames []byte) {
	out := packet.Packet{Data: make([]byte, wire.Overhead+len(frames))}
	c.emit(&out, append(out.Data[:wire.HeaderLen], frames...), n.now, silent)
	c.sealEmitted()
	n.inject(datagram{from: n.clientAt, to: serverAddress, at: n.now, data: out.Data})
}

func TestFailedHandshakesNameTheirCause(t *testing.T) {
	for name, test := range map[string]struct {
		prepare func(*network)
		want    error
		within  time.Duration
	}{
		"wrong key": {func(n *network) { n.server.SetKeys([]Key{{}}) }, ErrWrongKey, time.Second},
		"no server": {func(n *network) { n.loss = 1 }, ErrNoAnswer, 6 * time.Second},
		"draining":  {func(n *network) { n.server.Drain() }, ErrRefused, time.Second},
		"full":      {func(n *network) { n.connect() }, ErrRefused, time.Second},
	} {
		n := newNetwork(t, 1, func(c *Config) { c.MaxConns = 1 })
		test.prepare(n)
		c := n.dial(testKey)
		if n.until(name, test.within, c.Done); !errors.Is(c.Err(), test.want) {
			t.Errorf("%s: %v", name, c.Err())
		}
	}
}

func TestServerFindsTheClientsKeyAmongSeveral(t *testing.T) {
	n := newNetwork(t, 1, nil)
	n.server.SetKeys([]Key{{Name: "open"}, testKey, {Name: "other", Secret: [32]byte{9}}})
	if _, server := n.connect(); server.Key() != testKey {
		t.Errorf("key %q", server.Key().Name)
	}
}

func TestStrangersCannotFillTheServer(t *testing.T) {
	n := newNetwork(t, 1, func(c *Config) { c.MaxConns = 32 })
	n.server.SetKeys([]Key{{}, testKey})
	for range 40 {
		n.dial(Key{}).SendZeros(-1)
	}
	n.run(time.Second)
	var held units.Bytes
	for c := n.server.Accept(); c != nil; c = n.server.Accept() {
		held += c.Stats().Unread
	}
	if held != 3*512*units.KiB {
		t.Errorf("the server holds %s for strangers", held)
	}
	n.connect()
}

func TestForgedAnswersDoNotStopAHandshake(t *testing.T) {
	n := newNetwork(t, 1, nil)
	c := n.dial(testKey)
	for _, forged := range [][]byte{
		wire.AppendRefuse(nil, c.id, wire.RefusedKey),
		wire.AppendRetry(nil, c.id, wire.Cookie{1}),
		wire.AppendWelcome(nil, c.id, make([]byte, 55)),
		wire.AppendWelcome(nil, c.id, bytes.Repeat([]byte{7}, 55)),
	} {
		n.inject(datagram{from: serverAddress, to: clientAddress, at: n.now, data: forged})
	}
	n.until("handshake", time.Second, c.Established)
}

func TestReplayedAndDamagedPacketsChangeNothing(t *testing.T) {
	n := newNetwork(t, 1, nil)
	seen := n.record()
	client, server := n.connect()
	p := n.pipe(client, server, 200_000)
	n.until("half", time.Second, func() bool { return p.pump(t) || p.read > 100_000 })
	for _, d := range *seen {
		d.at = n.now.Add(n.delay + 1)
		n.inject(d)
		d.at, d.data[n.random.IntN(len(d.data))] = n.now, ^d.data[0]
		n.inject(d)
		d.data = d.data[:n.random.IntN(len(d.data))]
		n.inject(d)
	}
	n.complete(p, time.Second)
	if n.server.Accept() != nil || len(n.server.byID) != 1 || n.server.Rejected() < 200 {
		t.Errorf("%d connections, %d packets rejected", len(n.server.byID), n.server.Rejected())
	}
}

func TestReplayedHandshakeOpensNoSession(t *testing.T) {
	n := newNetwork(t, 1, nil)
	seen := n.record()
	client, server := n.connect()
	client.Close("")
	n.until("close", time.Second, server.Done)
	n.run(time.Second)
	for _, d := range *seen {
		d.at = n.now
		n.inject(d)
	}
	n.run(6 * time.Second)
	if n.server.Accept() != nil || len(n.server.byID) != 0 {
		t.Errorf("%d connections", len(n.server.byID))
	}
}

func TestUnprovenAddressGetsNoMoreThanItSentAndNoState(t *testing.T) {
	n := newNetwork(t, 1, nil)
	seen := n.record()
	client, server := n.connect()
	server.SendZeros(-1)
	client.Discard()
	handshake := *seen

	sent, received := 0, 0
	n.drop = func(d datagram) bool {
		if d.to == otherAddress {
			received += len(d.data)
		}
		if d.from != clientAddress {
			return false
		}
		// The client keeps the session going, but forges its source address.
		d.from, d.at = otherAddress, n.now.Add(n.delay)
		sent += len(d.data)
		n.inject(d)
		return true
	}
	for _, d := range handshake {
		n.drop(d)
	}
	n.run(300 * time.Millisecond)
	if received == 0 || received > sent || server.Stats().Peer != clientAddress || len(n.server.byID) != 1 {
		t.Errorf("%d bytes drew %d; peer %s; %d connections", sent, received, server.Stats().Peer, len(n.server.byID))
	}
}

func TestBrokenRulesEndTheSession(t *testing.T) {
	ackFor := func(number uint64) []byte {
		frame, _ := wire.AppendAck(nil, wire.AckBody{Spans: []spans.Span{{Start: number, End: number + 1}}}, 100)
		return frame
	}
	for name, frames := range map[string]func(server *Conn) []byte{
		"never sent":      func(s *Conn) []byte { return ackFor(s.flight.next + 100) },
		"was never sent":  func(s *Conn) []byte { s.skipNumber(); return ackFor(s.flight.skipped) },
		"window":          func(s *Conn) []byte { return append(wire.AppendValue(nil, wire.Stream, s.flow.limit), 1) },
		"malformed frame": func(*Conn) []byte { return []byte{byte(wire.Window), 1} },
		"contradicts":     func(*Conn) []byte { return wire.AppendValue(wire.AppendValue(nil, wire.End, 5), wire.End, 6) },
	} {
		n := newNetwork(t, 1, nil)
		client, server := n.connect()
		n.run(time.Second / 2)
		n.say(client, frames(server))
		n.until(name, time.Second, client.Done)
		if !errors.Is(server.Err(), errProtocol) || !strings.Contains(client.Err().Error(), name) {
			t.Errorf("%s: %v, %v", name, server.Err(), client.Err())
		}
	}
}

func TestSkippedNumberCannotBeClaimedAsAnArrival(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.run(time.Second / 2)
	server.skipNumber()
	server.SendZeros(1)
	n.run(time.Millisecond)
	last := spans.Span{Start: server.flight.next - 1, End: server.flight.next}
	frame, _ := wire.AppendAck(nil, wire.AckBody{Spans: []spans.Span{last}, Arrivals: []wire.Arrival{{Number: server.flight.skipped}}}, 100)
	n.say(client, frame)
	if n.run(time.Millisecond); !errors.Is(server.Err(), errProtocol) {
		t.Errorf("error %v", server.Err())
	}
}

// Every answer leaves a record, which stays while an older packet waits for its ACK.
func TestWithheldAcksCannotPileUpRecords(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.loss = 1
	server.SendZeros(1)
	n.run(time.Millisecond)
	for range maxSilentRecords - 10 { // quicker than drawing them all
		server.flight.push(silent, n.now)
	}
	for range 20 {
		n.say(client, wire.AppendValue(nil, wire.Challenge, 1))
		n.step(n.now)
	}
	if !errors.Is(server.Err(), errProtocol) {
		t.Errorf("%d records held, error %v", server.flight.next-server.flight.oldest, server.Err())
	}
}

func TestUnknownExtensionFrameIsSkipped(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, server := n.connect()
	n.say(client, append(wire.AppendValue([]byte{byte(wire.Extension) + 3, 0, 2, 9, 9}, wire.Stream, 0), "hello"...))
	n.run(time.Millisecond)
	if got := server.Stats().Received; got != 5 {
		t.Errorf("%d bytes received, error %v", got, server.Err())
	}
}

// FuzzEndpoint offers bytes as a stranger's packet, and as an authentic peer's frames.
func FuzzEndpoint(f *testing.F) {
	ack, _ := wire.AppendAck(nil, wire.AckBody{Spans: []spans.Span{{End: 9}}, Arrivals: []wire.Arrival{{Number: 3, At: 5}}}, 100)
	for _, seed := range [][]byte{
		ack, wire.AppendHello(nil, 1, wire.Cookie{}, []byte("noise")), wire.AppendClose(nil, 3, "bye"),
		append(wire.AppendValue(nil, wire.Stream, 70000), "data"...), wire.AppendValue(nil, wire.RateCap, 1),
		wire.AppendReport(wire.AppendValue(nil, wire.Challenge, 1), make([]int64, reportCounters)),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		n := newNetwork(t, 1, nil)
		client, server := n.connect()
		server.SendZeros(50_000)
		n.run(n.delay)
		n.inject(datagram{from: otherAddress, to: serverAddress, at: n.now, data: data})
		n.run(time.Microsecond)
		if len(n.server.byID) != 1 || !server.Established() {
			t.Fatalf("a stranger's packet changed the server: %v", server.Err())
		}
		n.say(client, data)
		n.run(100 * time.Millisecond)
		if server.path.InFlight < 0 || server.flight.outstanding < 0 || server.Stats().Delivered > 50_000 {
			t.Fatalf("broken accounts: %+v", server.Stats())
		}
	})
}
