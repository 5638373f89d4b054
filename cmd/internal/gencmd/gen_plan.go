package gencmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/rig"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// flowsFile is what --flows reads.
type flowsFile struct {
	Duration time.Duration `toml:"duration"`
	Flows    []fileFlow    `toml:"flow"`
}

// partialFlow is a Flow without its Validate method, since flags may still complete it.
type partialFlow gen.Flow

// fileFlow is a [[flow]] section. Its header fields take ranges and names, and hide the plain ones.
type fileFlow struct {
	plainKeys
	rig.Headers
}

type plainKeys struct{ partialFlow }

// catchUp is --catch-up.
type catchUp struct{ limit *time.Duration }

func (*catchUp) Type() string   { return "time" }
func (*catchUp) String() string { return gen.DefaultCatchUp.String() }

func (c *catchUp) Set(text string) error {
	if strings.EqualFold(text, "all") {
		*c.limit = math.MaxInt64
		return nil
	}
	err := (*cli.Seconds)(c.limit).Set(text)
	*c.limit = max(*c.limit, time.Nanosecond) // A plan takes zero for the default.
	return err
}

// makePlan merges the flags with the file of flows.
func (o *genOptions) makePlan(ctx context.Context, a *cli.App) (plan gen.Plan, err error) {
	if err := o.readFlowFlags(ctx, a); err != nil {
		return plan, err
	}
	contents := flowsFile{Flows: make([]fileFlow, 1)}
	var file *tomlfile.File
	if o.file != "" {
		if file, contents, err = readFlows(o.file); err != nil {
			return plan, err
		}
	}
	merge := func() (gen.Plan, error) { return o.mergeFlows(a, file, contents) }
	if len(o.Named) > 1 {
		return o.chooseAddress(ctx, a, merge)
	}
	return merge()
}

// mergeFlows returns the plan. File is nil without --flows.
func (o *genOptions) mergeFlows(a *cli.App, file *tomlfile.File, contents flowsFile) (gen.Plan, error) {
	plan := o.plan
	plan.Summary = !o.noSummary
	for i, section := range contents.Flows {
		flow := gen.Flow(section.partialFlow)
		section.ApplyTo(&flow)
		overlay(&flow, &o.flow)
		o.ApplyTo(&flow, a)
		if len(contents.Flows) > 1 {
			flow.Name = cmp.Or(flow.Name, strconv.Itoa(i+1))
		}
		if bad := (*tomlfile.Error)(nil); errors.As(flow.Validate(), &bad) {
			flag := rig.Blame(bad)
			if file == nil || a.Given(flag) {
				return plan, cli.Usagef("--%s: %w", flag, bad.Err)
			}
			return plan, file.Locate(tomlfile.Invalid(fmt.Sprintf("flow[%d].%s", i, bad.Key), "%w", bad.Err))
		}
		plan.Flows = append(plan.Flows, flow)
	}
	endless := func(f gen.Flow) bool { return f.Count == 0 && f.Duration == 0 && f.Replay == "" }
	if !a.Given("time") {
		if plan.Duration = contents.Duration; plan.Duration == 0 && plan.Count == 0 && slices.ContainsFunc(plan.Flows, endless) {
			plan.Duration = defaultGenTime
		}
	}
	return plan, nil
}

func (o *genOptions) readFlowFlags(ctx context.Context, a *cli.App) error {
	// Zero stands for "not given" in a plan, so it must not pass as a value.
	for flag, zero := range map[string]bool{"size": o.flow.Size == 0, "count": o.plan.Count == 0, "copies": o.flow.Copies == 0} {
		if zero && a.Given(flag) {
			return cli.Usagef("--%s must be above zero", flag)
		}
	}
	for _, flag := range []string{"html", "wait"} {
		if o.RX == "" && a.Flags.Changed(flag) && os.Getenv("BYTECLOCK_"+strings.ToUpper(flag)) == "" {
			return cli.Usagef("--%s needs --tx and --rx; otherwise it is the sink that measures", flag)
		}
	}
	return o.Resolve(ctx, a)
}

func readFlows(path string) (file *tomlfile.File, contents flowsFile, err error) {
	if file, err = tomlfile.Read(path); err == nil {
		err = file.Decode(&contents)
	}
	if err == nil && len(contents.Flows) == 0 {
		err = cli.Usagef("%s has no [[flow]] section", path)
	}
	return file, contents, err
}

// overlay copies the fields that are set in top.
func overlay(flow, top *gen.Flow) {
	into, from := reflect.ValueOf(flow).Elem(), reflect.ValueOf(top).Elem()
	for i := range from.NumField() {
		if !from.Field(i).IsZero() {
			into.Field(i).Set(from.Field(i))
		}
	}
}
