package service

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/udp"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var alice, bob = transport.Key{Name: "alice", Secret: [32]byte{1}}, transport.Key{Name: "bob", Secret: [32]byte{2}}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

// rig is a server on loopback, with a worker for its clients.
type rig struct {
	*Server
	t      *testing.T
	dialer *engine.Worker
	addr   netip.AddrPort
	log    lines
}

func newRig(t *testing.T, policy Policy, further ...map[string]Handler) *rig {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	start := func() (*engine.Worker, netip.AddrPort) {
		p := must(udp.Open(udp.Config{Listen: netip.MustParseAddrPort("127.0.0.1:0")}))[0]
		worker := engine.NewWorker(p, transport.Config{})
		running.Go(func() {
			if err := errors.Join(worker.Run(t.Context()), p.Close()); err != nil {
				t.Error(err)
			}
		})
		return worker, udp.LocalAddr(p)
	}
	r := &rig{t: t, log: make(lines, 1000)}
	r.dialer, _ = start()
	worker, addr := start()
	wait := func(_ context.Context, s *Session) error { return errors.Join(s.Accept(), s.Conn.Discard()) }
	stall := func(ctx context.Context, s *Session) error {
		err := s.Accept()
		<-ctx.Done()
		return err
	}
	crash := func(context.Context, *Session) error { panic("a secret") }
	hostile := func(_ context.Context, s *Session) error { return writeMessage(s.Conn, response{Error: "\x1b[2J"}) }
	handlers := map[string]Handler{Bench: ServeBench, Tunnel: ServeTunnel, Files: wait, "stall": stall, "panic": crash, "hostile": hostile}
	for _, more := range further {
		maps.Copy(handlers, more)
	}
	r.Server, r.addr = NewServer([]*engine.Worker{worker}, policy, handlers, zerolog.New(r.log)), addr
	running.Go(func() { _ = r.Serve(t.Context()) })
	return r
}

func (r *rig) open(key transport.Key, name string, params any) (*engine.Conn, error) {
	return r.client(key).Open(r.t.Context(), name, params)
}

func (r *rig) expectRefusal(key transport.Key, name string, params any, want string) {
	r.t.Helper()
	if _, err := r.open(key, name, params); err == nil || !strings.Contains(err.Error(), want) {
		r.t.Fatalf("%s by %q: %v, want %q", name, key.Name, err, want)
	}
}

func expectAbort(t *testing.T, conn *engine.Conn, want string) {
	t.Helper()
	_ = conn.SetReadDeadline(time.Now().Add(30 * time.Second))
	if err := conn.Discard(); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("%v, want %q", err, want)
	}
}

func TestRightsAndLimits(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice, MaxSessions: 1}, {Key: bob}, {}}, MaxSessions: 2, MaxTest: time.Minute})
	r.expectRefusal(transport.Key{}, Files, nil, "--key-file")
	r.expectRefusal(transport.Key{}, Tunnel, TunnelParams{Target: "127.0.0.1:1"}, "--key-file")
	r.expectRefusal(bob, "shell\n\x1b[2J", nil, "no service")
	for range 3 {
		if line := <-r.log; !strings.Contains(line, `"outcome":"refused"`) || strings.Count(line, "\n") != 1 || strings.Contains(line, "u001b") {
			t.Errorf("log: %s", line)
		}
	}
	must(r.open(alice, Files, nil))
	r.expectRefusal(alice, Files, nil, "this key is at its limit")
	for want, params := range map[string]any{"at most 1m": BenchParams{Duration: time.Hour}, "bad request": "text", "needs a duration": nil} {
		r.expectRefusal(bob, Bench, params, want)
		for !strings.Contains(<-r.log, want) { // until its place is free
		}
	}
	must(r.open(bob, Files, nil))
	r.expectRefusal(bob, Files, nil, "limit of 2 sessions")
}

func TestPeersTextIsCleanedInTheLogAndAtTheClient(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}})
	r.expectRefusal(alice, Tunnel, TunnelParams{Target: "\x1b[2J\u202e"}, "may not tunnel")
	if line := <-r.log; strings.Contains(line, `\u001b`) || strings.Contains(line, "\u202e") {
		t.Errorf("log: %s", line)
	}
	r.expectRefusal(alice, "hostile", nil, `\x1b[2J`)
}

func TestIdleSessionExpires(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}, Idle: time.Millisecond})
	expectAbort(t, must(r.open(alice, Files, nil)), "idle")
}

func TestReloadEndsOnlyTheSessionsThatLostARight(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice, Root: "a", Write: true}, {Key: bob, Root: "b", Read: true}}})
	ofAlice, ofBob := must(r.open(alice, Files, nil)), must(r.open(bob, Files, nil))
	r.Reload(Policy{Accounts: []Account{{Key: bob, Root: "b", Read: true, Write: true}}})
	expectAbort(t, ofAlice, "rights were changed")
	r.expectRefusal(alice, Files, nil, "wrong key")

	drained := make(chan struct{})
	go func() {
		r.Drain(0)
		close(drained)
	}()
	for r.Healthy() == nil {
		time.Sleep(time.Millisecond)
	}
	r.expectRefusal(bob, Files, nil, "shutting down")
	if err := errors.Join(ofBob.CloseWrite(), ofBob.Discard()); err != nil {
		t.Errorf("the session that kept its rights: %v", err)
	}
	<-drained
}

func TestPanicEndsOnlyItsSession(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}})
	bystander := must(r.open(alice, Files, nil))
	if _, err := r.open(alice, "panic", nil); err == nil || !strings.HasSuffix(err.Error(), "internal error") {
		t.Errorf("the client got %v", err)
	}
	if line := <-r.log; !strings.Contains(line, "a secret") || !strings.Contains(line, "service_test.go") {
		t.Errorf("log: %s", line)
	}
	if err := errors.Join(bystander.CloseWrite(), bystander.Discard()); err != nil {
		t.Errorf("the other session: %v", err)
	}
}

func TestStalledSessionsStayWithinTheBudget(t *testing.T) {
	const sessions, budget = 256, 384 * units.MiB
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}, MaxSessions: sessions, Memory: budget})
	var conns []*engine.Conn
	for range sessions {
		conn := must(r.open(alice, "stall", nil))
		conn.SendZeros(-1)
		conns = append(conns, conn)
	}
	// Every sender has stopped once a while passes with nothing delivered.
	held, before := units.Bytes(0), units.Bytes(-1)
	for held != before || held < sessions*200*units.KB {
		time.Sleep(100 * time.Millisecond)
		before, held = held, 0
		for _, conn := range conns {
			held += conn.Stats().Delivered
		}
		if claimed := r.quotas.memory.Held(); held > claimed || claimed > budget {
			t.Fatalf("%s held and %s claimed, of %s", held, claimed, budget)
		}
	}
	for r.Reload(Policy{}); r.quotas.memory.Held() > 0; { // the test times out if some is never given back
		time.Sleep(time.Millisecond)
	}
}

func TestSessionBeyondTheBudgetIsRefused(t *testing.T) {
	r := newRig(t, Policy{Accounts: []Account{{Key: alice}}, Memory: SessionMemory + 2*units.MiB})
	must(r.open(alice, Files, nil))
	r.expectRefusal(alice, Files, nil, "memory limit")
}

// tunnelPair returns the two TCP sockets that programs at the ends of a tunnel would hold.
func tunnelPair(t *testing.T) (near, far *net.TCPConn) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	target := listener.Addr().String()
	r := newRig(t, Policy{Accounts: []Account{{Key: alice, Tunnels: []string{target}}, {Key: bob, Tunnels: []string{"127.0.0.1:1"}}}})
	r.expectRefusal(bob, Tunnel, TunnelParams{Target: target}, "may not tunnel")
	conn := must(r.open(alice, Tunnel, TunnelParams{Target: target}))
	far = must(listener.Accept()).(*net.TCPConn)
	near = must(net.Dial("tcp", target)).(*net.TCPConn)
	local := must(listener.Accept()).(*net.TCPConn)
	go func() {
		if Splice(t.Context(), conn, local) == nil {
			_ = conn.Close()
		}
	}()
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

func TestTunnelPassesHalfCloseAndPushesBack(t *testing.T) {
	near, far := tunnelPair(t)
	must(near.Write([]byte("question")))
	if err := near.CloseWrite(); err != nil || string(must(io.ReadAll(far))) != "question" {
		t.Fatalf("the question did not arrive: %v", err)
	}
	// Nobody reads, so the writes must come to a stop.
	block, written := bytes.Repeat([]byte("answer, "), 1<<14), 0
	for n := 1; n > 0; written += n {
		_ = far.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		if n, _ = far.Write(block[written%8:]); written > 400e6 {
			t.Fatal("no back-pressure")
		}
	}
	_ = far.Close()
	if got := must(io.ReadAll(near)); len(got) != written || bytes.Count(got, block[:8]) != written/8 {
		t.Errorf("read %d of %d bytes", len(got), written)
	}
}

func TestTunnelPassesAResetOn(t *testing.T) {
	near, far := tunnelPair(t)
	Reset(far)
	if _, err := io.ReadAll(near); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("%v, want a reset", err)
	}
}

func TestResetThatAWriteSawIsNotReadAsTheEnd(t *testing.T) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	end := &tcpEnd{TCPConn: must(net.Dial("tcp", listener.Addr().String())).(*net.TCPConn)}
	defer end.Close()
	Reset(must(listener.Accept()).(*net.TCPConn))
	for err := error(nil); err == nil; {
		_, err = end.Write([]byte("more"))
	}
	if _, err := end.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("%v, want a reset", err)
	}
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte("\x00\x28" + `{"service":"bench","params":{"bytes":1}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		var session Session
		in := bytes.NewReader(data)
		if readMessage(in, &session.request) != nil {
			return
		}
		if used := len(data) - in.Len(); used != 2+int(data[0])<<8+int(data[1]) {
			t.Fatalf("read %d bytes, into the service's own stream", used)
		}
		_ = session.Params(new(BenchParams))
		_ = session.Params(new(TunnelParams))
	})
}
