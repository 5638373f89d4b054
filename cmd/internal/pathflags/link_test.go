package pathflags

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

func TestEveryFlagReachesItsDirection(t *testing.T) {
	const ms = time.Millisecond
	file := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(file, []byte("1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	var f Flags
	a := &cli.App{Flags: new(pflag.FlagSet)}
	f.Add(a.Flags)
	if err := a.Flags.Parse(append(strings.Fields(`--jitter 1ms --jitter-hold 9ms --slot 2ms --loss-run 3 --codel 4ms --reroute -5ms@3s
		--reorder 2% --duplicate 0.03 --policer 9M --policer-burst 20kB --reverse-loss 0.1 --reverse-loss-run 2
		--reverse-jitter 6ms --reverse-slot 7ms --reverse-reorder 0.04 --reverse-duplicate 0.05 --trace`), file)); err != nil {
		t.Fatal(err)
	}
	forward, reverse := link.Config{Hops: []link.Hop{{Rate: units.Gbps, Loss: 0.01}}}, link.Config{Hops: make([]link.Hop, 1)}
	if err := f.Roughen(a, &forward, &reverse); err != nil {
		t.Fatal(err)
	}
	trace, _ := link.NewTrace([]time.Duration{ms})
	want := []link.Config{
		{Reorder: 0.02, Duplicate: 0.03, ReorderBy: 3 * ms, Hops: []link.Hop{{
			Rate: trace.Rate(), Trace: trace, Loss: 0.01, LossRun: 3, Jitter: ms, JitterHold: 9 * ms, Slot: 2 * ms, CoDel: 4 * ms,
			Reroutes: []link.Reroute{{At: 3 * time.Second, By: -5 * ms}}, Policer: link.Policer{Rate: 9 * units.Mbps, Burst: 20 * units.KB},
		}}},
		{Reorder: 0.04, Duplicate: 0.05, ReorderBy: 3 * ms, Hops: []link.Hop{{
			Rate: trace.Rate(), Loss: 0.1, LossRun: 2, Jitter: 6 * ms, JitterHold: 9 * ms, Slot: 7 * ms,
		}}},
	}
	if got := []link.Config{forward, reverse}; !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
