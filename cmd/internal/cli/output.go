package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// Result is what a command found. Its exported fields are the JSON object.
type Result interface {
	// Text writes the result for people. Text from users or peers goes through report.Clean.
	Text(w io.Writer)
}

// pagedResult is the result of a command that has --html.
type pagedResult interface{ Page() report.Page }

// Output keeps the promises made to scripts: results on standard output, all
// else on standard error, and exactly one object for --json.
type Output struct {
	// Stdout may be set to stderr by a command whose data goes to standard output.
	Stdout, Stderr io.Writer
	JSON, Stream   bool
	HTML           string
	// Drains is set by a command for which SIGTERM is a normal end.
	Drains bool

	// started tells a command's own failure from a bad command line.
	started bool
	Hint    string
	object  report.Object
	writing sync.Mutex
}

// Print gives the command's result, once. A command that then returns an error
// has it added to the same JSON object.
func (o *Output) Print(r Result) error {
	var err error
	if o.JSON || o.Stream {
		o.object = report.NewObject(r)
	} else {
		err = o.writeText(r)
	}
	if paged, ok := r.(pagedResult); ok && o.HTML != "" {
		err = errors.Join(err, o.writePage(paged.Page()))
	}
	return err
}

// Interval reports on part of a long run: as a JSON line with --json-stream,
// not at all with --json, and otherwise as text on standard error.
func (o *Output) Interval(r Result) {
	o.writing.Lock()
	defer o.writing.Unlock()
	if o.Stream {
		_ = o.writeJSON(report.NewObject(r).With("event", "interval")) // the result's write reports a broken output
	} else if !o.JSON {
		r.Text(o.Stderr)
	}
}

// Notef writes one line of progress or warning to standard error, cleaned.
func (o *Output) Notef(format string, args ...any) {
	o.writing.Lock()
	defer o.writing.Unlock()
	fmt.Fprintln(o.Stderr, report.Clean(fmt.Sprintf(format, args...)))
}

func (o *Output) writeText(r Result) error {
	var text bytes.Buffer
	r.Text(&text)
	_, err := text.WriteTo(o.Stdout)
	return err
}

func (o *Output) writeJSON(object report.Object) error {
	encoder := json.NewEncoder(o.Stdout)
	encoder.SetEscapeHTML(false)
	if !o.Stream {
		encoder.SetIndent("", "  ")
	}
	return encoder.Encode(object)
}

// checkHTML fails before the run starts if the report could not be written afterwards.
func (o *Output) checkHTML() error {
	if o.HTML == "" {
		return nil
	}
	target := o.HTML
	if info, err := os.Stat(target); err != nil {
		target = filepath.Dir(target)
	} else if info.IsDir() {
		return fmt.Errorf("--html: %s is a folder; name a file", target)
	} else if info.Mode().IsRegular() && info.Size() > 0 && !isPage(target) {
		// In "cp --html a.img b.img host:" the user forgot the flag's value, and a source
		// would be overwritten.
		return fmt.Errorf("--html: %s exists and is not a web page, so it was left alone; name another file", target)
	}
	if err := unix.Access(target, unix.W_OK); err != nil {
		return fmt.Errorf("--html: cannot write to %s: %w", target, err)
	}
	return nil
}

func isPage(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 512))
	return strings.HasPrefix(filepath.Ext(path), ".htm") || bytes.HasPrefix(head, []byte("<!doctype html>"))
}

func (o *Output) writePage(page report.Page) error {
	page.Settings = append(page.Settings, report.Fact{Name: "byteclock", Value: buildVersion().short()})
	page.Date, page.Command = time.Now(), report.CommandLine(os.Args)
	var html bytes.Buffer
	if err := page.WriteHTML(&html); err != nil {
		return fmt.Errorf("--html: %w", err)
	}
	return os.WriteFile(o.HTML, html.Bytes(), 0o666)
}

// guessFormat finds the format of a command line that could not be parsed.
func (o *Output) guessFormat(args []string) {
	formats := map[string]*bool{"--json": &o.JSON, "--json-stream": &o.Stream}
	if wanted, _ := strconv.ParseBool(os.Getenv("BYTECLOCK_JSON")); wanted {
		o.JSON = true
	}
	for _, arg := range args {
		if arg == "--" {
			return
		}
		if name, value, _ := strings.Cut(arg, "="); formats[name] != nil {
			wanted, err := strconv.ParseBool(value)
			*formats[name] = wanted || err != nil
		}
	}
}

// finish writes the error and the JSON object, and returns the exit status.
func (o *Output) finish(status int, err error) int {
	if err != nil {
		o.object = o.object.With("error", err.Error())
		if status == StatusUsage {
			o.SetCause("usage")
		}
		o.Notef("byteclock: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
		if o.Hint != "" {
			o.Notef("%s", o.Hint)
		}
	}
	if !o.JSON && !o.Stream || !o.started && err == nil {
		return status
	}
	if o.Stream {
		o.object = o.object.With("event", "result")
	}
	o.writing.Lock()
	err = o.writeJSON(o.object)
	o.writing.Unlock()
	if err != nil {
		o.Notef("byteclock: %v", err)
		return max(status, statusFailed)
	}
	return status
}

// Counted gives "1 file" or "2 files".
func Counted[N int | int64 | uint64](n N, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(n, " ", thing)
}

// OrNull makes a zero value null in JSON.
func OrNull[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

func WholeRate(r units.Rate) units.Rate { return units.Rate(math.Round(float64(r))) }

func RateText(rate units.Rate, atLeast bool) string {
	if atLeast {
		return "at least " + rate.String()
	}
	return rate.String()
}
