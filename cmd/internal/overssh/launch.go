package overssh

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/transport"
)

const (
	// exitWait is how long ssh has to end by itself once its input has.
	exitWait = 2 * time.Second
	// maxLine bounds a line of ssh's standard error.
	maxLine = 1000
	// The statuses of a shell that finds no such command, of ssh's own failures, and of a bad flag.
	statusNotFound, statusSSH, statusUsage = 127, 255, 2
)

// Session is a running ssh with byteclock at its far end.
type Session struct {
	Key    [32]byte
	Answer Answer
	// Servers are the addresses to try by UDP, the likeliest first.
	Servers []netip.AddrPort
	Pipe    *Pipe

	cmd           *exec.Cmd
	input, output *os.File
	said          lineWriter
	exited        chan struct{}
}

// Launch returns once the far end has answered. Offer's key is made here. Each
// line that ssh or the far end writes to standard error goes to note, cleaned.
func Launch(ctx context.Context, t Target, offer Offer, note func(line string)) (*Session, error) {
	s := &Session{said: lineWriter{note: note}, exited: make(chan struct{})}
	_, _ = rand.Read(s.Key[:]) // documented never to fail
	offer.Key = s.Key[:]
	if err := s.start(t); err != nil {
		return nil, fmt.Errorf("--ssh: %w; install an ssh client, or name one with --ssh-command", err)
	}
	resolved := make(chan []netip.Addr, 1)
	go func() { resolved <- t.lookup(ctx) }()

	_ = writeLine(s.input, offer) // if ssh has ended, the read says how
	stop := context.AfterFunc(ctx, func() { _ = s.output.Close() })
	buffered := bufio.NewReaderSize(s.output, maxPreamble)
	err := readLine(buffered, &s.Answer)
	if !stop() {
		_ = s.cmd.Process.Signal(os.Interrupt) // a password prompt must restore the terminal
		s.Close()
		return nil, context.Cause(ctx)
	}
	if err != nil {
		s.Close()
		return nil, s.explain(t, err)
	}
	s.Answer.Problem = report.Clean(s.Answer.Problem[:min(len(s.Answer.Problem), maxLine)])
	if s.Answer.Port != 0 {
		s.Servers = t.candidates(<-resolved, s.Answer)
	}
	s.Pipe = newPipe(buffered, s.input)
	return s, nil
}

// start makes its own pipes, because Wait would close those of package exec while they are read.
func (s *Session) start(t Target) (err error) {
	s.cmd = exec.Command(t.ssh[0], append(t.arguments(), t.program, "serve", "--stdio")...)
	// A master connection that stays behind keeps standard error open.
	s.cmd.Stderr, s.cmd.WaitDelay = &s.said, 100*time.Millisecond
	var stdin, stdout *os.File
	if stdin, s.input, err = os.Pipe(); err == nil {
		s.output, stdout, err = os.Pipe()
	}
	defer stdin.Close()
	defer stdout.Close()
	if s.cmd.Stdin, s.cmd.Stdout = stdin, stdout; err == nil {
		err = s.cmd.Start()
	}
	if err != nil {
		_, _ = s.input.Close(), s.output.Close()
		return err
	}
	go func() {
		_ = s.cmd.Wait() // explain reads the status
		s.said.flush()
		close(s.exited)
	}()
	return nil
}

// Close ends the far end, which exits at the end of its input, and waits for ssh.
func (s *Session) Close() {
	if s.Pipe != nil {
		_ = s.Pipe.Close()
	}
	_ = s.input.Close()
	select {
	case <-s.exited:
	case <-time.After(exitWait):
		_ = s.cmd.Process.Kill()
		<-s.exited
	}
	_ = s.output.Close()
}

// explain says why no answer came. ssh has ended.
func (s *Session) explain(t Target, err error) error {
	status, last := s.cmd.ProcessState.ExitCode(), s.said.last
	install := fmt.Sprintf(`Copy this binary, or the static byteclock-linux-%s from scripts/package, to a folder in its PATH, as in "scp byteclock %s:/usr/local/bin/". `+
		`Or put it anywhere and give --ssh-program PATH`, runtime.GOARCH, t.user+t.host)
	switch {
	case errors.Is(err, errNoGreeting):
		return fmt.Errorf("%s on %s sent %w; check what its login scripts print", t.program, t.host, err)
	case status == statusNotFound || strings.Contains(last, "Command not found"):
		return fmt.Errorf("%s is not installed on %s, or not in the PATH that ssh gives commands there. %s", t.program, t.host, install)
	case status == statusUsage && s.said.unknownFlag:
		return fmt.Errorf("the byteclock on %s is too old for --ssh; install a newer one. %s", t.host, install)
	case status != statusSSH:
		return fmt.Errorf("%s did not start on %s (exit status %d): %s", t.program, t.host, status, last)
	case strings.Contains(last, "Permission denied") || strings.Contains(last, "authentication failures"):
		return fmt.Errorf("ssh to %s failed: %w: %s", t.host, transport.ErrWrongKey, last)
	case strings.Contains(last, "onnect") || strings.Contains(last, "resolve"):
		return fmt.Errorf("ssh to %s got %w: %s", t.host, transport.ErrNoAnswer, last)
	}
	return fmt.Errorf("ssh to %s failed: %s", t.host, last)
}

// lineWriter passes lines on as they come, since one may tell the user how to log in.
type lineWriter struct {
	note    func(string)
	pending []byte
	last    string
	// unknownFlag is how a release without --ssh answers.
	unknownFlag bool
}

func (w *lineWriter) Write(data []byte) (int, error) {
	for piece := range bytes.Lines(data) {
		w.pending = append(w.pending, piece[:min(len(piece), maxLine-len(w.pending))]...)
		if bytes.HasSuffix(piece, []byte("\n")) {
			w.flush()
		}
	}
	return len(data), nil
}

func (w *lineWriter) flush() {
	if line := report.Clean(string(bytes.TrimSpace(w.pending))); line != "" {
		w.last, w.unknownFlag = line, w.unknownFlag || strings.Contains(line, "unknown flag: --stdio")
		w.note(line)
	}
	w.pending = w.pending[:0]
}
