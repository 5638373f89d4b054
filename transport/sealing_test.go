package transport

import (
	"bytes"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Batches arrive whole here, so most packets are opened at a guessed place in the stream.
func TestWrongGuessesAndForgeriesLeaveTheStreamWhole(t *testing.T) {
	for seed := range uint64(6) {
		n := newNetwork(t, seed, batching)
		client, server := n.connect()
		n.loss, n.duplicate = 0.01*float64(seed), 0.02*float64(seed%3)
		forged := uint64(0)
		n.drop = func(d datagram) bool {
			if d.to == serverAddress && len(d.data) > 1000 && n.random.IntN(40) == 0 {
				d.data, d.at = bytes.Clone(d.data), n.now.Add(n.delay)
				d.data[100] ^= 1
				n.inject(d)
				forged++
			}
			return false
		}
		back := n.pipe(server, client, 300_000)
		forth := n.pipe(client, server, 2_000_000)
		n.until("both streams", time.Minute, func() bool {
			a, b := forth.pump(t), back.pump(t)
			return a && b
		})
		if forged == 0 || n.server.Rejected() < forged {
			t.Errorf("%d forgeries, %d rejected", forged, n.server.Rejected())
		}
	}
}

func TestStreamDataIsNotCopied(t *testing.T) {
	n := newNetwork(t, 1, batching)
	client, server := n.connect()
	n.run(100 * time.Millisecond)
	p := n.pipe(client, server, 200_000)
	p.pump(t)
	n.until("first data", time.Second, func() bool { return server.Stats().Received > 0 })
	n.run(100 * time.Microsecond)

	var run [12]packet.Packet
	for i := range run {
		run[i].Data = make([]byte, 1500)
	}
	// Deliver what is on its way, so that the run follows it in the stream.
	for _, d := range n.inFlight {
		if d.to == serverAddress {
			n.server.Receive(n.now, &packet.Packet{Data: d.data, Peer: d.from})
		}
	}
	if sent := n.client.Transmit(n.now, n.now+units.Time(time.Millisecond), run[:]); sent != len(run) {
		t.Fatalf("sent %d", sent)
	}
	direct := func(e *Endpoint) (n int) {
		for _, m := range e.work.messages[:len(run)] {
			if m.Plain != nil {
				n++
			}
		}
		return n
	}
	sealed := direct(n.client)
	n.server.ReceiveBatch(n.now, run[:])
	// One may span two chunks, and the first to arrive has nothing before it to borrow.
	if opened := direct(n.server); sealed < len(run)-1 || opened < len(run)-2 {
		t.Errorf("of %d packets, %d were sealed and %d opened with no copy", len(run), sealed, opened)
	}
}

func TestAReplayWithinOneBatchIsRejected(t *testing.T) {
	n := newNetwork(t, 1, nil)
	client, _ := n.connect()
	n.run(100 * time.Millisecond)
	client.Write([]byte("once"))
	client.Touch()
	out := []packet.Packet{{Data: make([]byte, 1500)}}
	n.client.Transmit(n.now, n.now, out)
	n.server.ReceiveBatch(n.now, []packet.Packet{{Data: bytes.Clone(out[0].Data), Peer: clientAddress}, {Data: out[0].Data, Peer: clientAddress}})
	if got := n.server.Rejected(); got != 1 {
		t.Errorf("%d rejected", got)
	}
}
