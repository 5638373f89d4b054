package bulk

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// An account gathers a session's Summary from its goroutines.
type account struct {
	sending bool
	began   time.Time
	cpu     time.Duration

	moved, done, listed, total atomic.Int64
	files, deleted, diskWait   atomic.Int64
	readAhead                  atomic.Int64 // bytes read so far of files that are still being compared

	// The counts in summary belong to the goroutine that ends entries.
	summary Summary

	mu                   sync.Mutex
	own, theirs          wire.Report
	ownCause, theirCause string
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail with these arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func (a *account) start() { a.began, a.cpu = time.Now(), cpuTime() }

// waited counts the time since start as spent on the disk.
func (a *account) waited(start time.Time) { a.diskWait.Add(int64(time.Since(start))) }

func (a *account) progress() Progress {
	done := a.done.Load() + a.readAhead.Load()
	return Progress{Moved: a.moved.Load(), Done: done, Total: max(a.listed.Load(), a.total.Load(), done)}
}

// problem records that one thing could not be copied. The transfer goes on.
func (a *account) problem(err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ownCause = graver(a.ownCause, causeOf(err))
	if a.own.Failed++; len(a.own.Problems) < wire.MaxTexts {
		a.own.Problems = append(a.own.Problems, shorten(err.Error()))
	}
}

func (a *account) note(name, text string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.own.Notes) < wire.MaxTexts {
		a.own.Notes = append(a.own.Notes, shorten(printable(name)+": "+text))
	}
}

// faultless reports whether neither end has met a problem.
func (a *account) faultless() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.own.Failed+a.theirs.Failed == 0
}

// gone counts something that the receiver has deleted.
func (s *session) gone(path string) {
	if s.deleted.Add(1); s.options.Deleted != nil {
		s.options.Deleted(printable(path))
	}
}

func (a *account) report() (_ *wire.Report, cause string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	report := a.own
	report.Files, report.Disk, report.CPU = a.files.Load(), time.Duration(a.diskWait.Load()), cpuTime()-a.cpu
	return &report, a.ownCause
}

// ended counts an entry whose End has been sent or received.
func (s *session) ended(entry *wire.Entry, in *trail, outcome wire.Outcome) {
	switch {
	case (outcome == wire.Same || outcome == wire.SureSame) && entry.Kind == wire.File:
		s.summary.Skipped++
		s.summary.BytesSkipped += entry.Size
		return
	case outcome != wire.Sent || entry.Kind == wire.Leave || entry.Kind == wire.Contents:
		return
	case entry.Kind == wire.Folder:
		s.summary.Folders++
	case entry.Kind == wire.Link:
		s.summary.Links++
	case s.options.DryRun:
		s.summary.Bytes += entry.Size
		s.files.Add(1)
	case s.sending:
		s.files.Add(1)
	}
	if s.options.Sent != nil {
		name := printable(in.path(entry.Name))
		if entry.Kind == wire.Folder {
			name += "/"
		}
		s.options.Sent(name)
	}
}

func (s *session) close() Summary {
	own, cause := s.report()
	summary := s.summary
	if summary.Cause, summary.Deleted = cause, s.deleted.Load(); s.theirs.Failed > 0 {
		summary.Cause = graver(cause, s.peerCause(strings.Join(s.theirs.Problems, "")))
	}
	summary.Files, summary.Failed = own.Files, own.Failed+s.theirs.Failed
	summary.Bytes += s.moved.Load()
	summary.Problems, summary.Notes = own.Problems, own.Notes
	for _, text := range s.theirs.Problems {
		summary.Problems = append(summary.Problems, s.peer+": "+printable(text))
	}
	for _, text := range s.theirs.Notes {
		summary.Notes = append(summary.Notes, s.peer+": "+printable(text))
	}
	summary.Elapsed = time.Since(s.began)
	summary.Receiver, summary.Sender = Load{own.Disk, own.CPU}, Load{s.theirs.Disk, s.theirs.CPU}
	if s.sending {
		summary.Sender, summary.Receiver = summary.Receiver, summary.Sender
		summary.Files = s.theirs.Files // only the receiver knows what was stored
	}
	return summary
}

func incomplete(summary Summary) error {
	switch {
	case len(summary.Problems) == 0:
		return fmt.Errorf("%d items were not copied", summary.Failed)
	case summary.Failed == 1:
		return errors.New(summary.Problems[0])
	}
	return fmt.Errorf("%d items were not copied; the first: %s", summary.Failed, summary.Problems[0])
}

var errOutside = because(causeDenied, "it leads outside the server's root")

// escapes recognises os.Root's refusal, which has no exported name.
func escapes(err error) bool {
	return err != nil && strings.HasSuffix(err.Error(), "path escapes from parent")
}

// cannot formats a failure as "cannot VERB NAME: reason". It drops the path that err may
// carry, which on a server could reveal where the root is.
func cannot(verb, name string, err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	if escapes(err) {
		err = errOutside
	}
	if name == "" {
		name = "."
	}
	return fmt.Errorf("cannot %s %s: %w", verb, printable(name), err)
}

// printable escapes whatever could steer a terminal or forge a line of a log.
func printable(text string) string {
	var safe strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && r != utf8.RuneError {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		}
		text = text[size:]
	}
	return safe.String()
}

// shorten fits a message into a frame, keeping its end, where the cause is.
func shorten(text string) string {
	if len(text) <= wire.MaxText {
		return text
	}
	const half = wire.MaxText/2 - 2
	return strings.ToValidUTF8(text[:half]+"..."+text[len(text)-half:], "")
}
