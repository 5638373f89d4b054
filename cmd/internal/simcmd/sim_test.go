package simcmd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestSimFlagsOverrideTheFile(t *testing.T) {
	page := filepath.Join(t.TempDir(), "sim.html")
	var result struct {
		Flows []struct {
			CC      string  `json:"cc"`
			Goodput float64 `json:"goodput_bps"`
			Loss    float64 `json:"loss_ratio"`
		} `json:"flows"`
		Available float64 `json:"available_bps"`
	}
	testbed.Run(t, testbed.Binary(t), "sim", filepath.Join(testbed.Root(t), "conf/sim/table-8.2.toml"),
		"--rate", "200M", "--loss", "0.02", "--cc", "rapid,reno", "-t", "3", "--json", "--html", page).Expect(0).JSON(&result)
	if result.Available != 200e6 || len(result.Flows) != 2 || result.Flows[1].CC != "reno" ||
		result.Flows[0].Goodput < 100e6 || result.Flows[0].Loss < 0.015 {
		t.Errorf("got %+v", result)
	}
	if html, err := os.ReadFile(page); err != nil || !strings.Contains(string(html), "Simulated in virtual time") {
		t.Errorf("the page does not say that it is simulated: %v", err)
	}
}

func TestSimNamesTheBadFlag(t *testing.T) {
	for args, want := range map[string]string{
		"--loss 2":    "--loss: 2 is not between 0 and 1",
		"--cc cubik":  "cubic",
		"--cc rapid,": "empty name",
		"--rate 0":    "--rate must be above zero",
		"--cross tcp": "--cross",
		"absent.toml": "absent.toml",
	} {
		testbed.Run(t, testbed.Binary(t), append([]string{"sim"}, strings.Fields(args)...)...).Expect(2, want)
	}
}
