//go:build vm

package vmtest

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/testbed"
)

// Emulation is slow, and slower on a loaded machine.
const (
	commandLimit = 3 * time.Minute
	bootLimit    = 20 * time.Minute
)

// nic is a device of the guest, as scripts/vm lists them.
type nic struct {
	model   string
	number  int
	address string
}

var (
	login   = nic{"virtio", 0, "0000:00:08.0"}
	e1000e  = nic{"e1000e", 1, "0000:01:00.0"}
	virtio  = nic{"virtio", 2, "0000:02:00.0"}
	vmxnet3 = nic{"vmxnet3", 3, "0000:03:00.0"}
	e1000   = nic{"e1000", 4, "0000:00:09.0"}
	nics    = []nic{e1000e, virtio, vmxnet3, e1000}
)

// The two ends of a cable, as the last part of their addresses.
const peerEnd, guestEnd = 1, 2

func (n nic) tap() string { return fmt.Sprintf("tap%d", n.number) }

func (n nic) ip(family, end int) string {
	if family == 6 {
		return fmt.Sprintf("fd77:%d::%d", n.number, end)
	}
	return fmt.Sprintf("10.77.%d.%d", n.number, end)
}

// lab is the guest and its peer: the kernel at the taps, with the same binary on sockets.
type lab struct {
	*testing.T
	script, binary string
}

// boot returns a lab whose guest is of that kind and has the package.
func boot(t *testing.T, kind string) lab {
	t.Helper()
	l := lab{t, filepath.Join(testbed.Root(t), "scripts/vm"), filepath.Join(testbed.Root(t), "bin/vm/peer/usr/bin/byteclock")}
	testbed.Start(t, l.script, "up", kind).Within(bootLimit).Wait().Expect(0)
	return l
}

func (l lab) subtest(name string, test func(lab)) {
	l.Run(name, func(t *testing.T) { test(lab{t, l.script, l.binary}) })
}

// shell runs shell text in the guest, which must succeed, and returns its output.
func (l lab) shell(text string) string {
	l.Helper()
	return l.feed(nil, text)
}

func (l lab) feed(input []byte, text string) string {
	l.Helper()
	cmd := exec.Command(l.script, "sh", "set -e; "+text)
	cmd.Stdin = bytes.NewReader(input)
	return testbed.StartCommand(l, cmd).Within(commandLimit).Wait().Expect(0).Stdout
}

// guestProcess is byteclock in the guest. It is killed when its test ends.
type guestProcess struct {
	*testbed.Process
	signals io.Writer
}

func (l lab) startInGuest(args ...string) guestProcess {
	l.Helper()
	// ssh passes no signals on, so a watcher reads one from the input, whose end means KILL.
	text := `exec 3<&0; (read -r signal <&3; kill -"${signal:-KILL}" $$) >/dev/null 2>&1 & exec byteclock`
	for _, arg := range args {
		text += " " + report.ShellWord(arg)
	}
	cmd := exec.Command(l.script, "sh", text)
	signals, err := cmd.StdinPipe()
	if err != nil {
		l.Fatal(err)
	}
	l.Cleanup(func() {
		if l.Failed() { // the next test needs the NIC
			l.shell("timeout 60 pidwait -x byteclock || true")
		}
	})
	return guestProcess{testbed.StartCommand(l, cmd).Within(commandLimit), signals}
}

func (p guestProcess) terminate() testbed.Result {
	_, _ = io.WriteString(p.signals, "TERM\n") // if it has ended, the result says how
	return p.Wait()
}

// inGuest runs byteclock there, which must succeed.
func (l lab) inGuest(args ...string) testbed.Result {
	l.Helper()
	return l.startInGuest(args...).Wait().Expect(0)
}

func (l lab) startAtPeer(program string, args ...string) *testbed.Process {
	l.Helper()
	return testbed.Start(l, l.script, append([]string{"peer", program}, args...)...).Within(commandLimit)
}

// atPeer runs a program there, which must succeed.
func (l lab) atPeer(program string, args ...string) testbed.Result {
	l.Helper()
	return l.startAtPeer(program, args...).Wait().Expect(0)
}

// awaitPing returns once the guest answers at an address.
func (l lab) awaitPing(address string) {
	l.Helper()
	for deadline := time.Now().Add(time.Minute); l.startAtPeer("ping", "-c1", "-W1", address).Wait().Status != 0; {
		if time.Now().After(deadline) {
			l.Fatalf("%s does not answer ping", address)
		}
	}
}

// save writes a private file at the peer, and returns its path.
func (l lab) save(name string, content []byte) string {
	l.Helper()
	path := filepath.Join(l.TempDir(), name)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		l.Fatal(err)
	}
	return path
}

// serviceKey is in the guest; the package makes it.
const serviceKey = "/etc/byteclock/default.key"

// peerKey copies the key to the peer, and returns its path there.
func (l lab) peerKey() string { return l.save("key", []byte(l.shell("cat "+serviceKey))) }

func randomBytes(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	return content
}

func (l lab) expectAtPeer(path string, want []byte) {
	l.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		l.Errorf("%s differs, with %d of %d bytes: %v", path, len(got), len(want), err)
	}
}

// bracket makes an address fit before the colon of HOST:PATH.
func bracket(address string) string {
	if strings.Contains(address, ":") {
		return "[" + address + "]"
	}
	return address
}
