package edgecmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/testbed"
)

// edgeSite is a client behind an edge, then an emulated link, then a server.
// The kernel's offloads are left on.
type edgeSite struct {
	t                       *testing.T
	client, gateway, server *testbed.Namespace
	hosts                   [2]*testbed.Interface
	wan                     *testbed.Interface
	link                    *testbed.Process
}

func newEdgeSite(t *testing.T, linkFlags ...string) *edgeSite {
	s := &edgeSite{t: t, client: testbed.NewNamespace(t), gateway: testbed.NewNamespace(t), server: testbed.NewNamespace(t)}
	middle := testbed.NewNamespace(t)
	s.hosts[0], _ = testbed.Veth(s.client, s.gateway, "lan", 1500)
	s.wan, _ = testbed.Veth(s.gateway, middle, "wan", 1500)
	_, s.hosts[1] = testbed.Veth(middle, s.server, "far", 1500)
	for i, host := range s.hosts {
		host.In.IP(fmt.Sprintf("address add 10.77.0.%d/24 dev %s", i+1, host.Name), fmt.Sprintf("address add fd77::%d/64 dev %s nodad", i+1, host.Name))
	}
	s.link = middle.Start(testbed.Binary(t), append([]string{"link", "wan", "far", "--json"}, linkFlags...)...).WaitFor("emulating")
	return s
}

// echo sends a megabyte to the server's address, and checks that it comes back.
func (s *edgeSite) echo(address string) {
	s.t.Helper()
	var listener net.Listener
	var conn net.Conn
	s.server.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	})
	defer listener.Close()
	go func() {
		if peer, err := listener.Accept(); err == nil {
			_, _ = io.Copy(peer, peer)
			_ = peer.Close()
		}
	}()
	s.client.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", address, time.Minute)
		return err
	})
	defer conn.Close()
	sent := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() { _, _ = conn.Write(sent) }() // A failure shows in what comes back.
	got := make([]byte, len(sent))
	err := conn.SetDeadline(time.Now().Add(time.Minute))
	if _, errRead := io.ReadFull(conn, got); errors.Join(err, errRead) != nil || !bytes.Equal(got, sent) {
		s.t.Fatalf("the data did not come back from %s: %v", address, errors.Join(err, errRead))
	}
}

func TestEdgeAndLinkCarryKernelTCP(t *testing.T) {
	t.Parallel()
	// Unchecked, slow start would overflow this buffer.
	site := newEdgeSite(t, "--rate", "100M", "--rtt", "4ms", "--buffer", "300kB")
	config := filepath.Join(t.TempDir(), "edge.toml")
	text := "[edge]\nlan = 'lan'\nwan = 'wan'\ncapacity = '1G'\n[[edge.classes]]\nname = 'six'\nshare = 70\nnetworks = ['fd77::/64']\n"
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	process := site.gateway.Start(testbed.Binary(t), "edge", "--config", config, "--capacity", "100M", "--metrics", "9464", "--json").WaitFor("forwarding")
	site.echo("10.77.0.2:7")
	site.echo("[fd77::2]:7")

	site.gateway.Do(func() error {
		conn, err := net.Dial("tcp", "127.0.0.1:9464")
		if err != nil {
			return err
		}
		defer conn.Close()
		fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
		page, err := io.ReadAll(conn)
		if !strings.Contains(string(page), `byteclock_edge_class_share{class="six",direction="up"} 0.7`) {
			t.Errorf("metrics:\n%s", page)
		}
		return err
	})

	var edge edgeResult
	process.Stop(syscall.SIGTERM).Expect(0).JSON(&edge)
	for _, lane := range []edgeLane{edge.Up, edge.Down} {
		if lane.Capacity != 100e6 || lane.Lowered == 0 || lane.Classes[0].Bytes < 1<<20 || lane.Classes[1].Bytes < 1<<20 {
			t.Errorf("want both classes under control at 100 Mb/s: %+v", lane)
		}
	}
	var link struct {
		Emulated         bool
		Forward, Reverse struct {
			Packets, Overflowed uint64
			HostDrops           uint64 `json:"host_drops"`
		}
	}
	site.link.Stop(syscall.SIGTERM).Expect(0).JSON(&link)
	if !link.Emulated || link.Forward.Packets < 2<<20/1448 || link.Forward.Overflowed+link.Reverse.Overflowed+link.Forward.HostDrops+edge.HostDrops > 0 {
		t.Errorf("want whole frames and no drops: %+v", link)
	}
}

func TestEdgeFollowsAProbe(t *testing.T) {
	t.Parallel()
	site := newEdgeSite(t, "--rate", "50M", "--rtt", "2ms")
	site.wan.SetAddress("10.77.0.3/24")
	site.server.Start(testbed.Binary(t), "serve", "--open", "--metrics", "off").WaitFor("listening")
	var edge edgeResult
	site.gateway.Start(testbed.Binary(t), "edge", "--lan", "lan", "--wan", "wan", "--probe", "10.77.0.2", "--probe-interval", "1", "--json").
		WaitFor("free down").Stop(syscall.SIGTERM).Expect(0).JSON(&edge)
	if edge.Up.Capacity == 0 || edge.Down.Capacity == 0 {
		t.Errorf("capacities %v and %v", edge.Up.Capacity, edge.Down.Capacity)
	}
}

func TestEdgeAndLinkRefuseBadInput(t *testing.T) {
	check := func(want string, args ...string) {
		t.Helper()
		testbed.Run(t, testbed.Binary(t), args...).Expect(2, want)
	}
	for line, want := range map[string]string{
		"link x0 x0": "two different", "link x0 x1 --loss 5": "between 0 and 1", "link x0 x1 --rtt 30s": "--rtt", "link x0 x1 --buffer 0": "--buffer",
		"link x0 x1 --cross web": "only in sim", "link x0 x1 --cross-rate 1M": "needs a pattern", "link x0 x1 --rate 0": "rate",
		"edge --lan x0": "both interfaces", "edge --lan x0 --wan x0": "two different", "edge --lan x0 --wan x1 --capacity 100": "give a unit",
		"edge --lan x0 --wan x1 --metrics here": "metrics address",
	} {
		check(want, strings.Fields(line)...)
	}
	path := filepath.Join(t.TempDir(), "edge.toml")
	for class, want := range map[string]string{
		"share = 0.7":                    `"70%"`,
		"ports = [1]":                    "share: every class needs one",
		"share = 5\nports = ['9-1']":     "rising range",
		"share = 5\nnetworks = ['10/8']": "not an address",
		"share = 5\ndscp = [64]":         "between 0 and 63",
		"share = 5\n[[edge.classes]]\nname = 'b'\nshare = 5":                "matches everything",
		"share = 60\nports = [1]\n[[edge.classes]]\nname = 'b'\nshare = 60": "120%",
		"share = 5\nports = [1]\n[[edge.classes]]\nname = 'a'\nshare = 5":   "already a class",
	} {
		if err := os.WriteFile(path, []byte("[[edge.classes]]\nname = 'a'\n"+class), 0o600); err != nil {
			t.Fatal(err)
		}
		check(want, "edge", "--config", path)
	}
}
