package simcmd

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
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

func TestRoughFlagsMatchTheirKeys(t *testing.T) {
	folder := t.TempDir()
	file, trace := filepath.Join(folder, "s.toml"), filepath.Join(folder, "trace")
	keys := `trace = "trace"
reverse_trace = "trace"
jitter = "1ms"
jitter_hold = "9ms"
slot = "2ms"
loss_run = 3
codel = "4ms"
reroute = [{at = "100ms", by = "9ms"}, {at = "300ms", by = "-12ms"}]
reorder = 0.02
reorder_by = "5ms"
duplicate = 0.03
policer_rate = "9M"
policer_burst = "20kB"
reverse_loss = 0.1
reverse_loss_run = 2
reverse_jitter = "2ms"
reverse_slot = "1ms"
reverse_reorder = 0.04
reverse_duplicate = 0.05
loss = 0.001
sender = {drift_ppm = 900, clock = [{at = "200ms", by = "-5ms", over = "100ms"}]}
receiver = {stall = "3ms", stall_every = "50ms"}`
	if err := errors.Join(os.WriteFile(file, []byte(keys), 0o600), os.WriteFile(trace, []byte("1\n"), 0o600)); err != nil {
		t.Fatal(err)
	}
	flags := strings.Fields(`--jitter 1ms --jitter-hold 9ms --slot 2ms --loss-run 3 --codel 4ms --reroute 9ms@100ms --reroute -12ms@300ms
		--reorder 2% --reorder-by 5ms --duplicate 3% --policer 9M --policer-burst 20kB --reverse-loss 0.1 --reverse-loss-run 2
		--reverse-jitter 2ms --reverse-slot 1ms --reverse-reorder 0.04 --reverse-duplicate 0.05 --loss 0.001
		--sender-drift 900 --sender-clock -5ms@200ms/100ms --receiver-stall 3ms/50ms`)
	run := func(args ...string) (result map[string]any) {
		testbed.Run(t, testbed.Binary(t), append(args, "--mtu", "1500", "-t", "2s", "--json")...).Expect(0).JSON(&result)
		return result
	}
	byFile, byFlags := run("sim", file), run(append([]string{"sim", "--trace", trace, "--reverse-trace", trace}, flags...)...)
	if !reflect.DeepEqual(byFile["flows"], byFlags["flows"]) || byFile["available_bps"].(float64) > 9.1e6 {
		t.Errorf("the file gave %v\nand the flags %v", byFile, byFlags)
	}
}

func TestSimNamesTheBadFlag(t *testing.T) {
	for args, want := range map[string]string{
		"--loss 2":                          "--loss: 2 is not between 0 and 1",
		"--cc cubik":                        "cubic",
		"--cc rapid,":                       "empty name",
		"--rate 0":                          "--rate must be above zero",
		"--cross tcp":                       "--cross",
		"--loss-run 3":                      "--loss-run: it needs a share",
		"--reroute 3s":                      "as in 15ms@3s",
		"--reroute 1ms@2s --reroute 1ms@1s": "--reroute: route changes must be in order",
		"--trace absent":                    "--trace: open absent",
		"--trace t --rate 1G":               "one or the other",
		"--sender-stall 1ms/0s":             "--sender-stall: stalls need",
		"--receiver-drift 1e6":              "--receiver-drift:",
		"--receiver-clock -2s@1s --receiver-clock 1s@2s": "--receiver-clock: the change before",
		"absent.toml": "absent.toml",
	} {
		testbed.Run(t, testbed.Binary(t), append([]string{"sim"}, strings.Fields(args)...)...).Expect(2, want)
	}
}
