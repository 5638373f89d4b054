package engine

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/nettest"

	"github.com/byteclock/byteclock/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var testKey = transport.Key{Secret: [32]byte{1}}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// pair also shows that connections outlive their listener.
func pair(t *testing.T) (client, server *Conn) {
	listener := must(Listen("127.0.0.1:0", testKey))
	defer listener.Close()
	client = must(Dial(t.Context(), listener.Addr().String(), testKey))
	server = must(listener.Accept()).(*Conn)
	t.Cleanup(func() {
		client.Abort("done")
		server.Abort("done")
	})
	return client, server
}

func TestConnBehavesAsANetConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		client, server := pair(t)
		return client, server, func() { client.Abort("done") }, nil
	})
}

func TestCloseDeliversEverythingFirst(t *testing.T) {
	client, server := pair(t)
	want := make([]byte, 12<<20)
	must(rand.NewChaCha8([32]byte{}).Read(want))
	closed := make(chan error)
	go func() {
		_, err := client.Write(want)
		closed <- errors.Join(err, client.Close())
	}()
	if got, err := io.ReadAll(server); err != nil || !bytes.Equal(got, want) {
		t.Errorf("read %d of %d bytes: %v", len(got), len(want), err)
	}
	if err := <-closed; err != nil {
		t.Error(err)
	}
}

func TestAbortNeverLooksLikeTheEnd(t *testing.T) {
	client, server := pair(t)
	must(client.Write([]byte("part")))
	client.Abort("disk full")
	if _, err := io.ReadAll(server); !errors.Is(err, transport.ErrAborted) || !strings.Contains(err.Error(), "disk full") {
		t.Errorf("read: %v", err)
	}
	if _, err := server.Write([]byte("more")); !errors.Is(err, transport.ErrAborted) {
		t.Errorf("write: %v", err)
	}
}

func TestCloseReportsDataThatThePeerNeverTook(t *testing.T) {
	client, server := pair(t)
	client.SendZeros(1 << 40)
	must(server.Read(make([]byte, 1)))
	if err := server.Close(); err != nil {
		t.Errorf("the reader's close: %v", err)
	}
	if err := client.Flush(t.Context()); !errors.Is(err, transport.ErrClosed) {
		t.Errorf("the writer's flush: %v", err)
	}
}

func TestWrongKeyAndClosedListener(t *testing.T) {
	listener := must(Listen("127.0.0.1:0", testKey))
	if _, err := Dial(t.Context(), listener.Addr().String(), transport.Key{Secret: [32]byte{2}}); !errors.Is(err, transport.ErrWrongKey) {
		t.Errorf("dial: %v", err)
	}
	first, second := listener.Close(), listener.Close()
	if _, err := listener.Accept(); first != nil || !errors.Is(second, net.ErrClosed) || !errors.Is(err, net.ErrClosed) {
		t.Errorf("close: %v, then %v; accept: %v", first, second, err)
	}
}

func TestProbesCrossARealSocket(t *testing.T) {
	client, _ := pair(t)
	probes := []transport.Probe{{Size: 500}, {Size: 600, Offset: 1e6}}
	if err := client.Probe(t.Context(), probes); err != nil {
		t.Fatal(err)
	}
	if first, second := probes[0], probes[1]; !first.Stamped || !second.Stamped || second.Sent <= first.Sent || second.Arrived <= first.Arrived {
		t.Errorf("%+v", probes)
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	client, server := pair(t)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	client.SendZeros(200e6)
	if err := server.Discard(); err != nil {
		t.Fatal(err)
	}
	runtime.ReadMemStats(&after)
	// Queues and tables grow a few times on the way to their working size.
	if allocations, packets := after.Mallocs-before.Mallocs, client.Stats().Local.Packets; allocations > 300 || packets < 20_000 {
		t.Errorf("%d allocations for %d packets", allocations, packets)
	}
}

func TestClosingAListenerEndsTheClientsThatItNeverAccepted(t *testing.T) {
	listener := must(Listen("127.0.0.1:0", testKey))
	first := must(Dial(t.Context(), listener.Addr().String(), testKey))
	defer first.Abort("done")
	defer must(listener.Accept()).(*Conn).Abort("done") // it keeps the socket open
	waiting := must(Dial(t.Context(), listener.Addr().String(), testKey))
	defer waiting.Abort("done")
	if err := errors.Join(listener.Close(), waiting.SetDeadline(time.Now().Add(5*time.Second))); err != nil {
		t.Fatal(err)
	}
	if _, err := listener.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("accept: %v", err)
	}
	if _, err := waiting.Read(make([]byte, 1)); !errors.Is(err, transport.ErrAborted) {
		t.Errorf("read: %v", err)
	}
}

// Package tls leaves the write deadline in the past before it closes.
func TestCloseAfterTheWriteDeadlineStillDelivers(t *testing.T) {
	client, server := pair(t)
	must(client.Write(make([]byte, 400_000)))
	if err := errors.Join(client.SetWriteDeadline(time.Now()), client.Close()); err != nil {
		t.Errorf("close: %v", err)
	}
	if got, err := io.ReadAll(server); err != nil || len(got) != 400_000 {
		t.Errorf("read %d bytes: %v", len(got), err)
	}
}
