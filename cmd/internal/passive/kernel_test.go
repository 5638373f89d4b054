package passive

import (
	"compress/gzip"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

// printed is the part of the command's JSON that scripts rely on.
type printed struct {
	Packets  int
	Capacity *units.Rate `json:"capacity_bps"`
	Trains   []any
	Flows    []Flow
	Warnings []string
}

// The capture is of every interface of the router, so it holds each packet
// twice, under cooked headers, and it begins after the handshake. The rate is
// low so that a busy machine keeps it.
func TestKernelTCPThroughAShaper(t *testing.T) {
	const rate, size = 10 * units.Mbps, 1_000_000
	path := testbed.NewPath(t, 1, 1500)
	path.Forward[1].Shape(rate, 2*units.MB)
	var listener net.Listener
	var sender net.Conn
	path.Server.Do(func() (err error) { listener, err = net.Listen("tcp4", ":0"); return err })
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	path.Client.Do(func() (err error) {
		sender, err = net.Dial("tcp4", net.JoinHostPort(path.ServerAddr, port))
		return err
	})

	file := filepath.Join(t.TempDir(), "router.pcap")
	dump := path.Routers[0].Start(testbed.Tool(t, "tcpdump"), "-Z", "root", "--immediate-mode", "-B", "16384", "-i", "any", "-s", "128", "-w", file, "tcp")
	dump.WaitFor("listening")

	go func() {
		_, _ = sender.Write(make([]byte, size)) // the reader counts
		sender.Close()
	}()
	receiver, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer receiver.Close()
	if n, err := io.Copy(io.Discard, receiver); n != size {
		t.Fatalf("received %d bytes: %v", n, err)
	}
	dump.Stop(syscall.SIGINT).Expect(0, "packets captured")

	var got printed
	testbed.Run(t, testbed.Binary(t), "analyze", "--json", file).Expect(0).JSON(&got)
	if len(got.Flows) != 1 || got.Flows[0].Bytes > size || got.Flows[0].Bytes < size/2 || got.Flows[0].Resent > got.Flows[0].Packets/3 {
		t.Fatalf("flows: %+v", got.Flows)
	}
	near(t, "capacity", got.Flows[0].Capacity, rate, rate/10)
	near(t, "available bandwidth", got.Flows[0].Available, rate, rate/3)
}

func TestCommandOnPipesAndBadInput(t *testing.T) {
	dir, binary := t.TempDir(), testbed.Binary(t)
	whole := ethernet.file(recording{}.segments(t, bulk()), 200)
	var zipped strings.Builder
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write(whole)
	_ = w.Close()

	page := filepath.Join(dir, "flows.html")
	cmd := exec.Command(binary, "analyze", "-", "--json", "--html", page, "--method", "sabes-kde")
	cmd.Stdin = strings.NewReader(zipped.String()[:zipped.Len()*9/10])
	var got printed
	testbed.StartCommand(t, cmd).Wait().Expect(0, "warning: standard input: the capture is cut off").JSON(&got)
	expectBulk(t, got.Flows[0])
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "192.0.2.1:40000") || *got.Capacity != got.Flows[0].Capacity {
		t.Errorf("the page lacks the flow, or the capacity is not the largest flow's: %v", *got.Capacity)
	}

	empty := filepath.Join(dir, "empty.pcap")
	if err := os.WriteFile(empty, ethernet.file(nil, 200), 0o600); err != nil {
		t.Fatal(err)
	}
	got = printed{}
	testbed.Run(t, binary, "analyze", "--json", empty).Expect(0).JSON(&got)
	if got.Capacity != nil || got.Flows == nil || got.Trains == nil {
		t.Errorf("an empty capture gave %+v", got)
	}
	testbed.Run(t, binary, "analyze", empty, "--method", "bass").Expect(2, "is a capture")
	testbed.Run(t, binary, "analyze", empty, "--model", empty).Expect(2, "not a SABES model")

	model := filepath.Join(dir, "sabes.json")
	testbed.Run(t, binary, "train", "sabes", "--simulated", "3", "--seed", "3", "-o", model).Expect(0, "sabes-kde")
	testbed.Run(t, binary, "analyze", empty, "--model", model).Expect(0, "no TCP flow")
}
