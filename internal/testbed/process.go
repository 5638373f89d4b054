package testbed

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience is far beyond any test's need, so that a loaded machine does not fail one.
const patience = 60 * time.Second

// Process is a program that a test started. It is killed when the test ends.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr lockedBuffer
	exited         chan struct{}
	patience       time.Duration
}

// Result is what a finished process left.
type Result struct {
	// Status is the exit status, or -1 after a fatal signal.
	Status         int
	Stdout, Stderr string

	t       testing.TB
	command string
}

// Run runs a program, such as Binary(t), to its end.
func Run(t testing.TB, program string, args ...string) Result {
	t.Helper()
	return Start(t, program, args...).Wait()
}

// Start starts a program in the background.
func Start(t testing.TB, program string, args ...string) *Process {
	t.Helper()
	return StartCommand(t, exec.Command(program, args...))
}

// StartCommand is Start for a command with its own folder, input or environment.
func StartCommand(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{}), patience: patience}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	cmd.Stderr = &p.stderr
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	cmd.WaitDelay = time.Second
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the forking thread ends, so nothing else may have it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- cmd.Start()
		_ = cmd.Wait() // Result carries the status
		close(p.exited)
	}()
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		select {
		case <-p.exited:
		default:
			_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
			<-p.exited
			if t.Failed() {
				t.Logf("%s said:\n%s", cmd, p.Output())
			}
		}
	})
	return p
}

// Within replaces the usual limit on each wait for the process.
func (p *Process) Within(limit time.Duration) *Process {
	p.patience = limit
	return p
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns the standard output so far, and then the standard error.
func (p *Process) Output() string { return p.stdout.String() + p.stderr.String() }

// WaitFor returns once the process has printed text, on either stream.
func (p *Process) WaitFor(text string) *Process {
	p.t.Helper()
	for deadline := time.Now().Add(p.patience); !strings.Contains(p.Output(), text); {
		select {
		case <-p.exited:
			deadline = time.Time{}
		case <-time.After(2 * time.Millisecond):
		}
		if time.Now().After(deadline) && !strings.Contains(p.Output(), text) {
			p.t.Fatalf("%s never printed %q:\n%s", p.cmd, text, p.Output())
		}
	}
	return p
}

// Signal sends a signal. It does nothing to a process that has ended.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Stop sends a signal and waits for the end.
func (p *Process) Stop(signal os.Signal) Result {
	p.t.Helper()
	p.Signal(signal)
	return p.Wait()
}

// Wait waits for the end.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(p.patience):
		p.t.Fatalf("%s did not end", p.cmd)
	}
	return Result{p.cmd.ProcessState.ExitCode(), p.stdout.String(), p.stderr.String(), p.t, p.cmd.String()}
}

// Expect fails the test unless the status is as given and the output, on either
// stream, holds each of texts.
func (r Result) Expect(status int, texts ...string) Result {
	r.t.Helper()
	if r.Status != status {
		r.t.Fatalf("%s: exit status %d, want %d\n%s%s", r.command, r.Status, status, r.Stdout, r.Stderr)
	}
	for _, text := range texts {
		if !strings.Contains(r.Stdout+r.Stderr, text) {
			r.t.Fatalf("%s did not print %q:\n%s%s", r.command, text, r.Stdout, r.Stderr)
		}
	}
	return r
}

// JSON decodes the standard output, which must be exactly one value.
func (r Result) JSON(into any) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Stdout), into); err != nil {
		r.t.Fatalf("%s: %v\n%s%s", r.command, err, r.Stdout, r.Stderr)
	}
}

type lockedBuffer struct {
	mutex  sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(data []byte) (int, error) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.buffer.Write(data)
}

func (b *lockedBuffer) String() string {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.buffer.String()
}
