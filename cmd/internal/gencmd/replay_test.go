package gencmd

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/internal/frametest"
	"github.com/byteclock/byteclock/internal/testbed"
)

// tcpdump, at the far end of a veth, judges the frames and their checksums.
func TestReplayFromAPipeOntoAnInterface(t *testing.T) {
	t.Parallel()
	near, far := testbed.NewNamespace(t), testbed.NewNamespace(t)
	testbed.Veth(near, far, "wire", 1500)
	segment := func(size int) frametest.Packet {
		return frametest.IP("10.0.0.1", "10.0.0.2", layers.IPProtocolTCP, &layers.TCP{SrcPort: 1000, DstPort: 9, ACK: true}, make([]byte, size))
	}
	file := frametest.Capture(layers.LinkTypeEthernet, 1<<16,
		frametest.Record{Frame: frametest.Ethernet(segment(3 * 1460)).Data},
		frametest.Record{At: time.Hour, Frame: frametest.Ethernet(frametest.Wraps(7)["VLAN"](segment(1460))).Data},
		frametest.Record{Frame: make([]byte, 60)})
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write(file[:len(file)-9])
	_ = w.Close()

	dump := far.Start(testbed.Tool(t, "tcpdump"), "-Z", "root", "--immediate-mode", "-i", "wire", "-c", "8", "-nvv", "tcp").WaitFor("listening")
	cmd := near.Command(testbed.Binary(t), "gen", "--replay", "-", "--tx", "wire", "--speed", "3.6e5", "--loops", "2", "--rewrite", "10.0.0.0/24=192.0.2.0/24")
	cmd.Stdin = &zipped
	testbed.StartCommand(t, cmd).Wait().Expect(0, "standard input: the capture is cut off", "4 frames over 10.000 ms", "Sent 8 packets")
	dump.Wait().Expect(0)
	if out := dump.Output(); strings.Count(out, "192.0.2.1.1000 > 192.0.2.2.9") != 8 || strings.Count(out, "(correct)") != 8 || strings.Contains(out, "bad cksum") {
		t.Errorf("tcpdump saw:\n%s", out)
	}
}

func TestReplayRefusesBadFlags(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "trains.csv")
	if err := os.WriteFile(file, []byte("train,seq\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for flags, want := range map[string]string{
		"--speed 0": "above zero", "--speed 2 --rate 1M": "one of the two", "--loops -1": "0 for ever",
		"--rewrite 10.0.0.1=10.0.0.2": "no destination", "--loops 0": "not a pcap",
	} {
		testbed.Run(t, testbed.Binary(t), append([]string{"gen", "--to", "127.0.0.1", "--replay", file}, strings.Fields(flags)...)...).Expect(2, want)
	}
}
