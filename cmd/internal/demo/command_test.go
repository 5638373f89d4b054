package demo

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func checkedDemo(t *testing.T, binary string) (result demoResult) {
	page := filepath.Join(t.TempDir(), "demo.html")
	testbed.Run(t, binary, "demo", "--json", "--size", "8MB", "--cross", "cbr", "--cross-rate", "4G", "--html", page).Expect(0).JSON(&result)
	if !result.Verified || math.Abs(float64(result.TrueAvailable)/6e9-1) > 0.05 || math.Abs(float64(result.Available)/6e9-1) > 0.15 {
		t.Errorf("%+v", result)
	}
	if result.Goodput <= 0 || result.Goodput > 10e9 {
		t.Errorf("the goodput is %v", result.Goodput)
	}
	if html, err := os.ReadFile(page); err != nil || !strings.Contains(string(html), "emulated") {
		t.Errorf("the page does not say that the path is emulated: %v", err)
	}
	return result
}

func TestDemoOnSockets(t *testing.T) {
	t.Parallel()
	if result := checkedDemo(t, testbed.Binary(t)); result.IO != "udp" || result.Fillers != 0 {
		t.Errorf("%+v", result)
	}
	testbed.Run(t, testbed.Binary(t), "demo", "--cross-rate", "11G").Expect(2, "--cross-rate")
}
