package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/testbed"
)

type trialResult struct {
	Port  uint16  `json:"port"`
	Ratio float64 `json:"ratio"`
}

func (r trialResult) Text(w io.Writer) { fmt.Fprintln(w, "port", r.Port) }
func (trialResult) Page() report.Page  { return report.Page{Lead: "The answer."} }

func trialCommand(a *cli.App) *cobra.Command {
	cmd := &cobra.Command{Use: "trial END", Args: cli.Arguments("END"), RunE: func(cmd *cobra.Command, args []string) error {
		a.Drains = args[0] == "drain"
		found := trialResult{a.Port, math.NaN()}
		a.Interval(found)
		ends := map[string]error{"fail": errors.New("peer said \x1b[2J"), "refuse": cli.Usagef("no"), "wait": cmd.Context().Err()}
		return errors.Join(a.Print(found), ends[args[0]])
	}}
	a.AddFlags(cmd, cli.NetworkFlags|cli.HTMLFlag|cli.StreamFlag)
	return cmd
}

// runTrial runs a command line with the trial command added.
func runTrial(ctx context.Context, args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	return cli.Execute(ctx, append(slices.Clip(commands), trialCommand), args, &out, &errs), out.String(), errs.String()
}

func TestStatusIsTheSameInEveryFormat(t *testing.T) {
	for _, c := range []struct {
		line   string
		signal error
		status int
		says   string
	}{
		{"trial done", nil, 0, ""},
		{"--version", nil, 0, ""},
		{"trial fail", nil, 1, `peer said \x1b[2J`},
		{"trial refuse", nil, 2, "no"},
		{"", nil, 2, "name a command"},
		{"porbe --port 1", nil, 2, `did you mean "probe"?`},
		{"--versio", nil, 2, "did you mean --version?"},
		{"trial", nil, 2, "missing END"},
		{"trial done twice", nil, 2, `unexpected argument "twice"`},
		{"trial done --prot 1", nil, 2, "did you mean --port?"},
		{"trial done -mtu 1500", nil, 2, "did you mean --mtu?"},
		{"bench host --cc cubik", nil, 2, `did you mean "cubic"?`},
		{"bench -c host", nil, 2, "byteclock bench HOST"},
		{"bench host -p x", nil, 2, "--port"},
		{"sim --loss 200%", nil, 2, "2 is not between 0 and 1"},
		{"sink --port 0", nil, 2, "from 1 to 65535"},
		{"link absent0 absent1", nil, 2, "no interface named"},
		{"trial done --mtu 10", nil, 2, "from 576 to 9000"},
		{"trial done --link-rate 10", nil, 2, "add a prefix"},
		{"trial done --config absent.toml", nil, 2, "absent.toml: no such file"},
		{"trial done --html absent/page.html", nil, 2, "cannot write to absent"},
		{"trial wait", cli.ErrInterrupted, 130, "interrupted"},
		{"trial done", cli.ErrTerminated, 130, "terminated"},
		{"trial drain", cli.ErrTerminated, 0, ""},
	} {
		ctx, cancel := context.WithCancelCause(t.Context())
		if c.signal != nil {
			cancel(c.signal)
		}
		if status, _, stderr := runTrial(ctx, strings.Fields(c.line)...); status != c.status || !strings.Contains(stderr, c.says) {
			t.Errorf("%q: status %d, said %q; want %d, %q", c.line, status, stderr, c.status, c.says)
		}
		status, stdout, _ := runTrial(ctx, strings.Fields(c.line+" --json")...)
		var object struct{ Error string }
		if err := json.Unmarshal([]byte(stdout), &object); err != nil || status != c.status || (object.Error == "") != (status == 0) {
			t.Errorf("%q with --json: status %d, printed %q", c.line, status, stdout)
		}
		cancel(nil)
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "a.toml")
	if err := os.WriteFile(file, []byte("port = 1"), 0o600); err != nil {
		t.Fatal(err)
	}
	expect := func(want string, flags ...string) {
		t.Helper()
		if _, stdout, stderr := runTrial(t.Context(), append([]string{"trial", "done"}, flags...)...); !strings.Contains(stdout+stderr, want) {
			t.Errorf("printed %q, %q; want %q", stdout, stderr, want)
		}
	}
	expect("port 7447\n")
	t.Setenv("BYTECLOCK_CONFIG", file)
	expect("port 1\n")
	t.Setenv("BYTECLOCK_PORT", "2")
	expect("port 2\n")
	t.Setenv("BYTECLOCK_PORT", "two")
	expect(`BYTECLOCK_PORT: "two" is not`)
	expect("port 3\n", "--port", "3")
}

func TestInterruptKeepsTheResult(t *testing.T) {
	sink := testbed.Start(t, testbed.Binary(t), "sink", "--json", "--port", testbed.FreePort(t))
	var got struct {
		Packets *int
		Error   string
	}
	sink.WaitFor("istening").Stop(os.Interrupt).Expect(130).JSON(&got)
	if got.Packets == nil || !strings.HasPrefix(got.Error, "interrupted") {
		t.Errorf("got %+v", got)
	}
}

func TestPageDoesNotReplaceData(t *testing.T) {
	data := filepath.Join(t.TempDir(), "disk.img")
	if err := os.WriteFile(data, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	status, _, _ := runTrial(t.Context(), "trial", "--html", data, "done")
	if kept, _ := os.ReadFile(data); status != cli.StatusUsage || string(kept) != "precious" {
		t.Errorf("status %d; the file holds %.20q", status, kept)
	}
}

func TestStreamAndPageSurviveAFailure(t *testing.T) {
	page := filepath.Join(t.TempDir(), "a.html")
	_, stdout, _ := runTrial(t.Context(), "trial", "refuse", "--json-stream", "--html", page)
	want := `{"port":7447,"ratio":null,"event":"interval"}
{"port":7447,"ratio":null,"error":"no","cause":"usage","event":"result"}
`
	if html, _ := os.ReadFile(page); stdout != want || !strings.Contains(string(html), "The answer.") {
		t.Errorf("printed %s\nwrote %s", stdout, html)
	}
}
