package bench

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestBothWaysBesideALightFlow(t *testing.T) {
	t.Parallel()
	binary, path, page := testbed.Binary(t), testbed.NewPath(t, 1, 1500), filepath.Join(t.TempDir(), "bench.html")
	// CUBIC fills the queue of 80 ms, which only the light flow's idle figure escapes.
	path.Forward[1].Shape(10e6, 100000)
	path.Back[0].Shape(20e6, 100000) // so that the way back lasts long enough to plot
	path.Server.Start(binary, "serve", "--open", "--metrics", "off").WaitFor("listening")
	var got benchResult
	path.Client.Run(binary, "bench", path.ServerAddr, "--bidir", "-n", "1MB", "-P", "2", "--cc", "cubic", "--json", "--html", page).Expect(0).JSON(&got)
	if got.Bytes != 2e6 || got.Sent.Bytes != 1e6 || got.Received.Bytes != 1e6 || got.Sessions != 4 || got.Sent.Goodput > 10e6 {
		t.Errorf("%+v\nsent %+v\nreceived %+v", got, got.Sent, got.Received)
	}
	if idle, loaded := got.Ping.Idle, got.Ping.Loaded; idle.Min > 5 || loaded.Max < 20 {
		t.Errorf("idle %+v, under load %+v", idle, loaded)
	}
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "Round-trip time of a light flow") || !strings.Contains(string(html), "Received: Goodput") {
		t.Error("the page lacks a plot")
	}
	path.Client.Run(binary, "bench", path.ServerAddr, "--bidir", "-R").Expect(2, "not both")
}
