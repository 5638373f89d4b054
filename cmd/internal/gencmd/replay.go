package gencmd

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
)

func addReplayFlags(flags *pflag.FlagSet, f *gen.Flow) {
	flags.StringVar((*string)(&f.Replay), "replay", "", "replay a pcap or pcapng `file`, with its own timing or at --rate; - is standard input")
	flags.Func("loops", "`number` of times to replay; 0 is for ever (default 1)", func(text string) (err error) {
		if f.Loops, err = strconv.Atoi(text); text == "forever" || err == nil && f.Loops == 0 {
			f.Loops = gen.Forever
		} else if err != nil || f.Loops < 0 {
			return errors.New("give a number of times, or 0 for ever")
		}
		return nil
	})
	flags.Func("speed", "replay this `factor` times as fast as it was captured (default 1)", func(text string) (err error) {
		if f.Speed, err = strconv.ParseFloat(strings.TrimRight(text, "xX×"), 64); err != nil || !(f.Speed > 0) {
			return errors.New("give a factor above zero, such as 2 or 0.5; --rate max leaves no gaps")
		}
		return nil
	})
	flags.Func("rewrite", "replace an address or prefix in replayed frames, as in `OLD=NEW`; may be repeated", func(text string) error {
		if text == "" {
			return errors.New("give OLD=NEW, as in 10.0.0.0/24=192.0.2.0/24")
		}
		f.Rewrite += text + ","
		return nil
	})
}

// loadReplays reads captures before any port opens. A pipe can be read only once.
func loadReplays(ctx context.Context, plan *gen.Plan) error {
	err := plan.Load(ctx)
	if err != nil && ctx.Err() == nil {
		return cli.Usage(err)
	}
	return err
}
