package transport

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/congestion"
)

// fixedRate keeps congestion control out of the tests of everything else.
type fixedRate units.Rate

func (r fixedRate) Sent(*congestion.Packet, *congestion.Path) units.Rate     { return units.Rate(r) }
func (fixedRate) Resolved(units.Time, []congestion.Packet, *congestion.Path) {}
func (fixedRate) Stalled(units.Time, *congestion.Path)                       {}
func (r fixedRate) Window(path *congestion.Path) units.Bytes {
	return units.Rate(r).BytesIn(2*path.SmoothedRTT + 2*time.Millisecond)
}

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

var (
	clientAddress = netip.MustParseAddrPort("192.0.2.1:4000")
	serverAddress = netip.MustParseAddrPort("192.0.2.2:7447")
	testKey       = Key{Name: "test", Secret: [32]byte{1, 2, 3}}
)

type datagram struct {
	from, to netip.AddrPort
	at       units.Time
	data     []byte
}

// network joins a client and a server in virtual time.
type network struct {
	t              fataler
	now            units.Time
	random         *rand.Rand
	client, server *Endpoint
	// clientAt is the client's address as the server sees it.
	clientAt        netip.AddrPort
	delay, jitter   time.Duration
	loss, duplicate float64
	// drop sees every packet sent, and may veto it.
	drop     func(d datagram) bool
	inFlight []datagram
	buffers  [8][packet.MaxMTU]byte
}

func newNetwork(t fataler, seed uint64, tweak func(*Config)) *network {
	endpoint := func(side byte, keys ...Key) *Endpoint {
		config := Config{
			Controller: func() congestion.Controller { return fixedRate(200 * units.Mbps) },
			Rand:       rand.NewChaCha8([32]byte{side, byte(seed), byte(seed >> 8)}), Keys: keys,
		}
		if tweak != nil {
			tweak(&config)
		}
		return NewEndpoint(config)
	}
	return &network{
		t: t, now: units.Time(time.Hour), random: rand.New(rand.NewPCG(seed, 0)), delay: 5 * time.Millisecond,
		client: endpoint(0), server: endpoint(1, testKey), clientAt: clientAddress,
	}
}

func (n *network) inject(d datagram) {
	d.data = bytes.Clone(d.data)
	i, _ := slices.BinarySearchFunc(n.inFlight, d.at+1, func(held datagram, at units.Time) int { return int(held.at - at) })
	n.inFlight = slices.Insert(n.inFlight, i, d)
}

func (n *network) transmit(e *Endpoint, from netip.AddrPort) {
	var out [len(n.buffers)]packet.Packet
	for i := range out {
		out[i].Data = n.buffers[i][:]
	}
	for _, p := range out[:e.Transmit(n.now, n.now, out[:])] {
		d := datagram{from: from, to: p.Peer, data: p.Data}
		if (n.drop != nil && n.drop(d)) || p.TTL == 1 || n.random.Float64() < n.loss {
			continue
		}
		for again := true; again; again = n.random.Float64() < n.duplicate {
			d.at = n.now.Add(n.delay + time.Duration(n.random.Int64N(int64(n.jitter)+1)))
			n.inject(d)
		}
	}
}

// step runs everything due, and moves the clock to the next event or to limit.
func (n *network) step(limit units.Time) {
	var toServer, toClient []packet.Packet
	for len(n.inFlight) > 0 && n.inFlight[0].at <= n.now {
		d := n.inFlight[0]
		n.inFlight = n.inFlight[1:]
		p := packet.Packet{Data: d.data, Peer: d.from, At: n.now}
		switch d.to {
		case serverAddress:
			toServer = append(toServer, p)
		case n.clientAt:
			toClient = append(toClient, p)
		}
	}
	n.server.ReceiveBatch(n.now, toServer)
	n.client.ReceiveBatch(n.now, toClient)
	n.transmit(n.client, n.clientAt)
	n.transmit(n.server, serverAddress)
	next := min(n.client.Deadline(0), n.server.Deadline(0), limit)
	if len(n.inFlight) > 0 {
		next = min(next, n.inFlight[0].at)
	}
	n.now = max(n.now, next)
}

func (n *network) run(d time.Duration) {
	for end := n.now.Add(d); n.now < end; {
		n.step(end)
	}
}

// until runs until done says so, and returns how long that took.
func (n *network) until(what string, within time.Duration, done func() bool) time.Duration {
	n.t.Helper()
	start := n.now
	for !done() {
		if n.now.Sub(start) > within {
			n.t.Fatalf("no %s within %s", what, within)
		}
		n.step(n.now.Add(10 * time.Millisecond))
	}
	return n.now.Sub(start)
}

func (n *network) dial(key Key) *Conn {
	n.t.Helper()
	c, err := n.client.Connect(n.now, serverAddress, key)
	if err != nil {
		n.t.Fatalf("Connect: %v", err)
	}
	return c
}

func (n *network) connect() (client, server *Conn) {
	n.t.Helper()
	client = n.dial(testKey)
	n.until("handshake", time.Minute, func() bool {
		server = n.server.Accept()
		return server != nil
	})
	return client, server
}

// pipe plays the applications at both ends of one direction.
type pipe struct {
	from, to       *Conn
	want           []byte
	written, read  int
	finished, halt bool
	scratch        [16 << 10]byte
}

func (n *network) pipe(from, to *Conn, size int) *pipe {
	p := &pipe{from: from, to: to, want: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{byte(n.random.Uint32())}).Read(p.want)
	return p
}

// pump moves what it can, checks it, and reports whether the stream is complete.
func (p *pipe) pump(t fataler) bool {
	if written := p.from.Write(p.want[p.written:]); written > 0 {
		p.written += written
		p.from.Touch()
	}
	if p.written == len(p.want) && !p.from.endQueued {
		p.from.sender.End()
		if p.from.sender.AllSent() {
			p.from.Touch()
		}
	}
	for !p.finished && !p.halt {
		n, err := p.to.Read(p.scratch[:])
		if !bytes.HasPrefix(p.want[p.read:], p.scratch[:n]) {
			t.Fatalf("wrong bytes at offset %d", p.read)
		}
		p.read += n
		if p.finished = errors.Is(err, io.EOF); p.finished && p.read != len(p.want) {
			t.Fatalf("the stream ended after %d of %d bytes", p.read, len(p.want))
		}
		if n == 0 {
			break
		}
		p.to.Touch()
	}
	if err := errors.Join(p.from.Err(), p.to.Err()); err != nil {
		t.Fatalf("after %d of %d bytes: %v", p.read, len(p.want), err)
	}
	return p.finished && p.from.Flushed()
}

func (n *network) complete(p *pipe, within time.Duration) time.Duration {
	n.t.Helper()
	return n.until("whole stream", within, func() bool { return p.pump(n.t) })
}
