package probe

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

// Accuracy is for the benchmarks: these bounds hold on a machine that is busy.
func TestProbeThroughAShaper(t *testing.T) {
	t.Parallel()
	binary, folder := testbed.Binary(t), t.TempDir()
	trains, page := filepath.Join(folder, "trains.csv"), filepath.Join(folder, "probe.html")
	path := testbed.NewPath(t, 2, 1500)
	path.Forward[1].Shape(20*units.Mbps, 500*units.KB)
	path.Back[2].Shape(80*units.Mbps, 500*units.KB)
	path.Server.Start(binary, "serve", "--open", "--metrics", "off").WaitFor("listening")
	// A starved host may leave a measurement in doubt. If it says so, it gets another try.
	probeAbout := func(want units.Rate, args ...string) (r probeResult) {
		t.Helper()
		for try := 0; try < 4 && !r.Reliable; try++ {
			r = probeResult{}
			path.Client.Run(binary, append([]string{"probe", path.ServerAddr, "--json"}, args...)...).Expect(0).JSON(&r)
		}
		if r.Available < want/2 || r.Available > want*3/2 {
			t.Errorf("%q: %+v, want about %v", args, r, want)
		}
		return r
	}

	forward := probeAbout(20*units.Mbps, "--locate", "--max-time", "3s", "--html", page)
	if forward.NarrowHop == nil || *forward.NarrowHop != 2 || forward.Timestamps != "kernel" {
		t.Errorf("forward: %+v", forward)
	}
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "Capacity by hop") || !strings.Contains(string(html), "after BASS") {
		t.Error("the page lacks a plot")
	}
	reverse := probeAbout(80*units.Mbps, "--reverse", "--save", trains)
	var analysis struct {
		Packets   int
		Available *float64 `json:"available_bps"`
	}
	testbed.Run(t, binary, "analyze", trains, "--json").Expect(0).JSON(&analysis)
	if analysis.Packets != reverse.PacketsSent || analysis.Available == nil {
		t.Errorf("reverse: %+v\nits trains: %+v", reverse, analysis)
	}
	watch := path.Client.Run(binary, "probe", path.ServerAddr, "-R", "--watch", "-i", "10ms", "-t", "300ms", "--json-stream")
	watch.Expect(0, `"event":"interval"`, `"samples":[{`)
	path.Client.Run(binary, "probe", path.ServerAddr, "-R", "--max-bytes", "1TB").Expect(1, "refused", "at most")
}

func TestProbeAndAnalyzeRefuseBadInput(t *testing.T) {
	t.Parallel()
	binary, kept := testbed.Binary(t), filepath.Join(t.TempDir(), "kept.csv")
	const text = "train,send_ns,recv_ns,bytes\n0,1,2,big\n"
	if err := os.WriteFile(kept, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	testbed.Run(t, binary, "probe", "127.0.0.1", "--method", "pathlod").Expect(2, `"pathload"`)
	testbed.Run(t, binary, "probe", "127.0.0.1", "--bass").Expect(2, "--bass goes with")
	testbed.Run(t, binary, "probe", "127.0.0.1", "--save", kept, "--key-file", kept).Expect(2)
	testbed.Run(t, binary, "analyze", kept, "--model", kept).Expect(2, "not a model")
	testbed.Run(t, binary, "train", kept, "-o", kept).Expect(1, "line 2: bytes")
	if after, _ := os.ReadFile(kept); string(after) != text {
		t.Errorf("failed runs left %q", after)
	}
}
