package engine

import (
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/fault"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// faulty is a controller that panics in one of its methods.
type faulty struct {
	congestion.Controller
	method string
}

func (f faulty) reach(method string) {
	if method == f.method {
		panic("a bug in " + method)
	}
}

func (f faulty) Sent(p *congestion.Packet, path *congestion.Path) units.Rate {
	f.reach("Sent")
	return f.Controller.Sent(p, path)
}

func (f faulty) Resolved(now units.Time, packets []congestion.Packet, path *congestion.Path) {
	f.reach("Resolved")
	f.Controller.Resolved(now, packets, path)
}

func (f faulty) Window(path *congestion.Path) units.Bytes {
	f.reach("Window")
	return f.Controller.Window(path)
}

func (f faulty) Available() units.Rate {
	f.reach("Available")
	return 0
}

func TestPanicInOneConnectionSparesTheWorker(t *testing.T) {
	listener := must(Listen("127.0.0.1:0", testKey))
	defer listener.Close()
	connect := func() (client, server *Conn) {
		client = must(Dial(t.Context(), listener.Addr().String(), testKey))
		t.Cleanup(func() { client.Abort("done") })
		return client, must(listener.Accept()).(*Conn)
	}
	bystander, served := connect()
	for _, method := range []string{"Sent", "Resolved", "Window", "Available"} {
		client, server := connect()
		server.SetController(faulty{defaultController(), method})
		server.Stats()
		server.SendZeros(-1)
		if err := client.Discard(); !errors.Is(err, transport.ErrAborted) || !strings.HasSuffix(err.Error(), "internal error") {
			t.Errorf("%s: the client got %v", method, err)
		}
		<-server.Done()
		if caught, ok := errors.AsType[*fault.Panic](server.Err()); !ok || !strings.Contains(caught.Stack, "faulty."+method) {
			t.Errorf("%s: the server got %v", method, server.Err())
		}
	}
	must(served.Write([]byte("still here")))
	if err := served.Close(); err != nil || string(must(io.ReadAll(bystander))) != "still here" {
		t.Errorf("the other connection: %v", err)
	}
}

func TestClosedPortIsNamed(t *testing.T) {
	// A connected socket keeps the port from others, and the kernel refuses all but its peer.
	taken := must(net.Dial("udp", "127.0.0.1:9"))
	defer taken.Close()
	if _, err := Dial(t.Context(), taken.LocalAddr().String(), testKey); !errors.Is(err, syscall.ECONNREFUSED) || !errors.Is(err, transport.ErrNoAnswer) {
		t.Error(err)
	}
}
