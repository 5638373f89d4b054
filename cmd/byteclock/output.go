package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/report"
)

// result is what a command found. Its exported fields are the JSON object.
type result interface {
	// text writes the result for people. Text from users or peers goes through report.Clean.
	text(w io.Writer)
}

// pagedResult is the result of a command that has --html.
type pagedResult interface{ page() report.Page }

// output keeps the promises made to scripts: results on standard output, all
// else on standard error, and exactly one object for --json.
type output struct {
	// stdout may be set to stderr by a command whose data goes to standard output.
	stdout, stderr io.Writer
	json, stream   bool
	html           string
	// drains is set by a command for which SIGTERM is a normal end.
	drains bool

	// started tells a command's own failure from a bad command line.
	started bool
	hint    string
	object  report.Object
	writing sync.Mutex
}

// print gives the command's result, once. A command that then returns an error
// has it added to the same JSON object.
func (o *output) print(r result) error {
	var err error
	if o.json || o.stream {
		o.object = report.NewObject(r)
	} else {
		err = o.writeText(r)
	}
	if paged, ok := r.(pagedResult); ok && o.html != "" {
		err = errors.Join(err, o.writePage(paged.page()))
	}
	return err
}

// interval reports on part of a long run: as a JSON line with --json-stream,
// not at all with --json, and otherwise as text on standard error.
func (o *output) interval(r result) {
	o.writing.Lock()
	defer o.writing.Unlock()
	if o.stream {
		_ = o.writeJSON(report.NewObject(r).With("event", "interval")) // the result's write reports a broken output
	} else if !o.json {
		r.text(o.stderr)
	}
}

// notef writes one line of progress or warning to standard error, cleaned.
func (o *output) notef(format string, args ...any) {
	o.writing.Lock()
	defer o.writing.Unlock()
	fmt.Fprintln(o.stderr, report.Clean(fmt.Sprintf(format, args...)))
}

func (o *output) writeText(r result) error {
	var text bytes.Buffer
	r.text(&text)
	_, err := text.WriteTo(o.stdout)
	return err
}

func (o *output) writeJSON(object report.Object) error {
	encoder := json.NewEncoder(o.stdout)
	encoder.SetEscapeHTML(false)
	if !o.stream {
		encoder.SetIndent("", "  ")
	}
	return encoder.Encode(object)
}

// checkHTML refuses a report that could not be written before the run is spent.
func (o *output) checkHTML() error {
	if o.html == "" {
		return nil
	}
	target := o.html
	if info, err := os.Stat(target); err != nil {
		target = filepath.Dir(target)
	} else if info.IsDir() {
		return fmt.Errorf("--html: %s is a folder; name a file", target)
	} else if info.Mode().IsRegular() && info.Size() > 0 && !isPage(target) {
		// In "cp --html a.img b.img host:" the flag has swallowed a source.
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

func (o *output) writePage(page report.Page) error {
	page.Settings = append(page.Settings, report.Fact{Name: "byteclock", Value: buildVersion().short()})
	var html bytes.Buffer
	if err := page.WriteHTML(&html); err != nil {
		return fmt.Errorf("--html: %w", err)
	}
	return os.WriteFile(o.html, html.Bytes(), 0o666)
}

// guessFormat finds the format of a command line that could not be parsed.
func (o *output) guessFormat(args []string) {
	formats := map[string]*bool{"--json": &o.json, "--json-stream": &o.stream}
	if wanted, _ := strconv.ParseBool(os.Getenv("BYTECLOCK_JSON")); wanted {
		o.json = true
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
func (o *output) finish(status int, err error) int {
	if err != nil {
		o.object = o.object.With("error", err.Error())
		o.notef("byteclock: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
		if o.hint != "" {
			o.notef("%s", o.hint)
		}
	}
	if !o.json && !o.stream || !o.started && err == nil {
		return status
	}
	if o.stream {
		o.object = o.object.With("event", "result")
	}
	o.writing.Lock()
	err = o.writeJSON(o.object)
	o.writing.Unlock()
	if err != nil {
		o.notef("byteclock: %v", err)
		return max(status, statusFailed)
	}
	return status
}

// counted gives "1 file" or "2 files".
func counted[N int | int64 | uint64](n N, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(n, " ", thing)
}
