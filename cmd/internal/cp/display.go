package cp

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/bulk"
)

const (
	// rateSamples is how many progress reports, of ten a second, the rate spans.
	rateSamples = 30
	// maxJSONNames bounds the list of names that --json holds in memory.
	maxJSONNames = 100_000
)

// copyDisplay shows a running cp: a bar on a terminal, otherwise a line a second.
type copyDisplay struct {
	out   *cli.Output
	quiet bool
	bars  *mpb.Progress
	bar   *mpb.Bar

	names, deleted []string // for --json

	mu      sync.Mutex
	samples []copySample
}

type copySample struct {
	bulk.Progress
	at time.Time
}

const barSteps = 1000

func newCopyDisplay(a *cli.App, job *copyJob) *copyDisplay {
	d := &copyDisplay{out: a.Output, quiet: job.quiet || job.DryRun, samples: []copySample{{at: time.Now()}}}
	job.Progress = d.update
	listing := job.verbose || job.DryRun
	switch {
	case listing && (a.JSON || a.Stream):
		job.Sent, job.Deleted = collect(&d.names), collect(&d.deleted)
	case listing:
		job.Sent = func(name string) { fmt.Fprintln(a.Stdout, name) }
		job.Deleted = func(name string) { fmt.Fprintln(a.Stdout, "deleting", name) }
	}
	// A bar would overwrite whatever else goes to the terminal.
	if isTerminal(a.Stderr) && !isTerminal(job.Output) && !d.quiet && !listing && !a.JSON && !a.Stream {
		d.bars = mpb.New(mpb.WithOutput(a.Stderr), mpb.WithWidth(30))
		d.bar = d.bars.AddBar(barSteps+1, mpb.BarRemoveOnComplete(), mpb.AppendDecorators(
			decor.Any(func(decor.Statistics) string { return d.state().line() })))
	}
	return d
}

func collect(names *[]string) func(string) {
	return func(name string) {
		if len(*names) < maxJSONNames {
			*names = append(*names, name)
		}
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	// A bar cannot be drawn on one that does not know its size.
	width, height, err := term.GetSize(int(file.Fd()))
	return err == nil && width > 0 && height > 0
}

func (d *copyDisplay) update(progress bulk.Progress) {
	d.mu.Lock()
	d.samples = append(d.samples[max(len(d.samples)-rateSamples, 0):], copySample{progress, time.Now()})
	d.mu.Unlock()
	if d.bar != nil {
		d.bar.SetCurrent(int64(barSteps * float64(progress.Done) / float64(max(progress.Total, 1))))
	}
}

// copyState is how far a cp has come.
type copyState struct {
	Done  units.Bytes `json:"bytes_done"`
	Total units.Bytes `json:"bytes_total"`
	// Left is NaN, and so null in JSON, while nothing moves.
	Left float64 `json:"seconds_left"`
	rate units.Rate
}

func (d *copyDisplay) state() copyState {
	d.mu.Lock()
	defer d.mu.Unlock()
	first, last := d.samples[0], d.samples[len(d.samples)-1]
	span := last.at.Sub(first.at)
	state := copyState{Done: units.Bytes(last.Done), Total: units.Bytes(last.Total), rate: units.RateOf(units.Bytes(last.Moved-first.Moved), span)}
	// What is resumed or skipped flies by, and says nothing of what is still to be sent.
	pace := last.Moved - first.Moved
	if pace == 0 {
		pace = last.Done - first.Done
	}
	state.Left = span.Seconds() * float64(last.Total-last.Done) / float64(pace)
	return state
}

func (s copyState) line() string {
	line := fmt.Sprintf("%3.0f%%  %s of %s  %s goodput", cli.Percent(int64(s.Done), int64(s.Total)), s.Done, s.Total, s.rate)
	if s.Left > 0 && s.Left < 1e8 {
		line += fmt.Sprintf("  %s left", time.Duration(s.Left+1)*time.Second)
	}
	return line
}

type copyInterval struct {
	cli.TransferInterval
	copyState
}

func (r copyInterval) Text(w io.Writer) { fmt.Fprintln(w, r.line()) }

func (d *copyDisplay) interval(r cli.Result) {
	if step, ok := r.(cli.TransferInterval); ok && d.bar == nil && (!d.quiet || d.out.Stream) {
		d.out.Interval(copyInterval{step, d.state()})
	}
}

func (d *copyDisplay) finish() {
	if d.bar != nil {
		d.bar.Abort(true)
		d.bars.Wait()
	}
}
