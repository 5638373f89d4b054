package rfc2544

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

// Accuracy is for the benchmarks: on a busy machine the tester may be the limit, but must say so.
func TestARouterWithAShaper(t *testing.T) {
	t.Parallel()
	binary, lab, folder := testbed.Binary(t), testbed.NewRouter(t), t.TempDir()
	lab.Out.Shape(5e6, 30000)
	page, table := filepath.Join(folder, "router.html"), filepath.Join(folder, "router.csv")
	const args = "rfc2544 --tx left --rx right --from 10.77.0.2 --to 10.77.1.2 --link-rate 20M --sizes 1518 --trial 0.25s --resolution 5% --tests latency --json"
	var got result
	lab.Tester.Run(binary, append(strings.Fields(args), "--html", page, "--csv", table)...).Expect(0, " left)").JSON(&got)
	if s := got.Sizes[0]; s.Size != 1518 || s.Throughput > 5.3e6 || s.Limit == byLink || s.Limit == byDevice && (s.Throughput < 2.5e6 || s.Latency == nil) {
		t.Errorf("%+v", s)
	}
	for path, want := range map[string]string{page: "60 s (section 24)", table: "\n1518,false,"} {
		if text, _ := os.ReadFile(path); !strings.Contains(string(text), want) {
			t.Errorf("%s lacks %q", path, want)
		}
	}
}

func TestRefusalsBeforeAnyTrial(t *testing.T) {
	t.Parallel()
	binary, lab := testbed.Binary(t), testbed.NewBridge(t)
	for args, want := range map[string]string{
		"--rx absent":                "no interface named",
		"--sizes 64,big":             "neither a frame size",
		"--sizes 63":                 "64 to 9018",
		"--sizes 64,9018":            "MTU of 1500",
		"--sizes 64 --to fd77::2":    "smallest is 80",
		"--loss 1":                   "--loss",
		"--trial 1 --search-trial 2": "--search-trial",
		"--tests bursts":             `"burst"`,
		"--rx left --bidir":          "two different ports",
		"--csv /absent/table.csv":    "--csv",
	} {
		lab.Tester.Run(binary, strings.Fields("rfc2544 --tx left --rx right "+args)...).Expect(2, want)
	}
}
