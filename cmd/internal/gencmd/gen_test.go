package gencmd

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

func TestGenFlowsReachTheSink(t *testing.T) {
	t.Parallel()
	binary, folder := testbed.Binary(t), t.TempDir()
	first, second, source := testbed.FreePort(t), testbed.FreePort(t), testbed.FreePort(t)
	flows, page := filepath.Join(folder, "flows.toml"), filepath.Join(folder, "sink.html")
	text := fmt.Sprintf(`
[[flow]]
to = "127.0.0.1"
port = %s
from = "127.0.0.5"
from_port = %s
size = 64
count = 30
[[flow]]
to = "::1"
port = %s
pattern = "imix"
count = 24
`, first, source, second)
	if err := os.WriteFile(flows, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	sink := testbed.Start(t, binary, "sink", "--port", first, "--more-ports", second, "--count", "54", "--json", "--html", page).WaitFor("Listening")
	var sent gen.Sent
	var got gen.Received
	testbed.Run(t, binary, "gen", "--flows", flows, "--rate", "2kpps", "--json").Expect(0).JSON(&sent)
	sink.Wait().Expect(0).JSON(&got)
	if sent.Packets != 54 || got.Packets != 54 || got.Lost != 0 || len(got.Flows) != 2 ||
		got.Flows[0].From.String() != "127.0.0.5:"+source || got.Flows[1].Packets != 24 || got.GapError.Samples == 0 {
		t.Errorf("sent %+v\nreceived %+v", sent, got)
	}
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "Gap error") {
		t.Error("the page has no gap error")
	}
}

func TestGenAndSinkReportWhenInterrupted(t *testing.T) {
	t.Parallel()
	binary, port := testbed.Binary(t), testbed.FreePort(t)
	sink := testbed.Start(t, binary, "sink", "--port", port).WaitFor("Listening")
	sender := testbed.Start(t, binary, "gen", "--to", "127.0.0.1", "--port", port, "--rate", "100pps", "-t", "0", "--json-stream")
	sender.WaitFor(`"event":"interval"`).Stop(os.Interrupt).Expect(130, `"event":"result"`, `"wire_bps"`)
	sink.Stop(os.Interrupt).Expect(130, "Lost 0 (0%)", "Gap error")
}

func TestGenRefusesBeforeSending(t *testing.T) {
	t.Parallel()
	flows := filepath.Join(t.TempDir(), "flows.toml")
	if err := os.WriteFile(flows, []byte("[[flow]]\nrate = \"1M\"\ndscp = 64\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for args, want := range map[string]string{
		"--rate 2G --link-rate 1G":         "1 Gb/s",
		"--rate 1M --size 2000 --mtu 1500": "MTU of 1500",
		"--rate 1M --size 0":               "--size",
		"--rate fast":                      "--rate",
		"--size 64":                        "--rate",
		"--rate 1M --pacing filler":        "--io dpdk",
		"--replay " + flows:                "not a pcap",
		"--flows " + flows:                 "flows.toml:3",
	} {
		testbed.Run(t, testbed.Binary(t), strings.Fields("gen --to 127.0.0.1 --count 1 "+args)...).Expect(2, want)
	}
}

func TestSinkCountsWhatAShaperDrops(t *testing.T) {
	t.Parallel()
	binary, path := testbed.Binary(t), testbed.NewPath(t, 1, 1500)
	path.Forward[1].Shape(10e6, 15000)
	path.Client.Run(binary, "gen", "--to", path.ServerAddr, "--rate", "1M", "--size", "1519").Expect(2, "MTU of 1500")
	sink := path.Server.Start(binary, "sink", "--count", "60", "--json").WaitFor("Listening")
	sender := path.Client.Start(binary, "gen", "--to", path.ServerAddr, "--rate", "50M")
	var got gen.Received
	sink.Wait().Expect(0).JSON(&got)
	sender.Stop(os.Interrupt)
	if got.Lost == 0 || got.Duplicates != 0 {
		t.Errorf("%+v", got.Quality)
	}
}

func TestSinkPlotsNoPartialInterval(t *testing.T) {
	for _, packets := range [][]uint64{{0, 3, 10, 10, 10, 2, 0}, {0, 3, 2, 0}} {
		var r sinkResult
		r.Wire = 10
		for i, n := range packets {
			r.intervals = append(r.intervals, gen.Interval{Start: float64(i), End: float64(i + 1), Packets: n, Wire: units.Rate(n)})
		}
		if got := r.rate().Y; len(got) < 2 || slices.Min(got) != 10 {
			t.Errorf("%v is plotted as %v", packets, got)
		}
	}
}
