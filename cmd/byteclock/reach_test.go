package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/testbed"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// sshHost is a real sshd across a veth. Its user's home is a folder of the test's.
type sshHost struct {
	*testbed.Path
	t              *testing.T
	bin, dir, home string
}

func newSSHHost(t *testing.T) sshHost {
	t.Parallel()
	if ids, _ := os.ReadFile("/proc/self/uid_map"); !strings.Contains(string(ids), "4294967295") {
		testbed.Missing(t, "sshd cannot change users in a user namespace")
	}
	h := sshHost{testbed.NewPath(t, 0, 1500), t, testbed.Binary(t), t.TempDir(), t.TempDir()}
	me, err := user.Current()
	config := fmt.Sprintf("Host lab\nHostName %s\nRequestTTY force\nHost *\nIdentityFile %[2]s/id\nUserKnownHostsFile %[2]s/known\n"+
		"StrictHostKeyChecking no\nLogLevel ERROR\nBatchMode yes\nKexAlgorithms curve25519-sha256\n", h.ServerAddr, h.dir)
	check(t, err, os.WriteFile(h.dir+"/config", []byte(config), 0o600), os.WriteFile(h.dir+"/byteclock", nil, 0o700),
		os.WriteFile(h.home+"/.bashrc", []byte("printf 'a login script says hello'"), 0o600))
	testbed.Run(t, testbed.Tool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", h.dir+"/id").Expect(0)
	// "ip netns exec" gives the mounts a namespace too.
	const script = `mount --bind "$1" "$2/byteclock" && mount --bind "$3" "$4" && mount -t tmpfs run /run && mkdir /run/sshd &&
		exec "$5" -D -e -f /dev/null -h "$2/id" -o AuthorizedKeysFile="$2/id.pub" -o StrictModes=no -o PidFile=none -o SetEnv="PATH=$2"`
	h.Server.Start("sh", "-c", script, "sh", h.bin, h.dir, h.home, me.HomeDir, testbed.Tool(t, "sshd")).WaitFor("listening")
	return h
}

func (h sshHost) start(args ...string) *testbed.Process {
	return h.Client.Start(h.bin, append(args, "--ssh-command", "ssh -F '"+h.dir+"/config'")...)
}

// farEnds returns the command line of each far end that is running.
func (h sshHost) farEnds() (found []string) {
	for pid := range strings.FieldsSeq(testbed.Run(h.t, "ip", "netns", "pids", h.Server.Name).Stdout) {
		if line, _ := os.ReadFile("/proc/" + pid + "/cmdline"); bytes.HasPrefix(line, []byte("byteclock\x00")) {
			found = append(found, strings.ReplaceAll(string(line), "\x00", " "))
		}
	}
	return found
}

// roundTrip copies a file with a hostile name up to the home, and down again by its full path.
func (h sshHost) roundTrip(wantIO string) {
	const name = "a b;$(touch x)'`\""
	want, local := make([]byte, 3_000_000), h.t.TempDir()
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	check(h.t, os.WriteFile(filepath.Join(local, "source"), want, 0o640))
	for _, paths := range [][2]string{{local + "/source", "root@lab:" + name}, {"lab:" + filepath.Join(h.home, name), local + "/back"}} {
		var got struct{ IO string }
		result := h.start("cp", "--json", paths[0], paths[1]).Wait().Expect(0)
		if result.JSON(&got); got.IO != wantIO || strings.Contains(result.Stderr, "through ssh") != (wantIO == "ssh") || wantIO == "ssh" && strings.Contains(result.Stdout, `"cpu"`) {
			h.t.Errorf("%v went by %q:\n%s", paths, got.IO, result.Stderr)
		}
	}
	if got, err := os.ReadFile(local + "/back"); !bytes.Equal(got, want) {
		h.t.Errorf("the copy differs: %v", err)
	}
}

func TestSSHStartsTheFarEndAndEndsIt(t *testing.T) {
	h := newSSHHost(t)
	h.roundTrip("udp")
	h.start("cp", "-r", "--parallel", "3", "lab:~", t.TempDir(), "--json").Wait().Expect(0, `"sessions": 3`)
	h.start("ls", "lab:~").Wait().Expect(0, "a b;")

	check(t, os.WriteFile(h.home+"/slow", bytes.Repeat([]byte("x"), 10e6), 0o600))
	running := h.start("cp", "--max-rate", "1M", "--json-stream", "lab:slow", t.TempDir()).WaitFor("interval")
	if ends := h.farEnds(); fmt.Sprint(ends) != "[byteclock serve --stdio ]" {
		t.Errorf("far ends: %q", ends)
	}
	running.Signal(syscall.SIGKILL)
	for deadline := time.Now().Add(40 * time.Second); len(h.farEnds()) > 0; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the far end outlived its client")
		}
	}
}

func TestSSHServesBenchAndProbe(t *testing.T) {
	h := newSSHHost(t)
	for _, direction := range []string{"--reverse=false", "--reverse"} {
		var got struct {
			IO    string
			Bytes int64
		}
		if h.start("bench", "lab", "-n", "1MB", direction, "--json").Wait().Expect(0).JSON(&got); got.IO != "udp" || got.Bytes != 1e6 {
			t.Errorf("bench %s: %+v", direction, got)
		}
	}
	h.Forward[0].Shape(20e6, 100_000)
	var got struct {
		IO        string
		Available float64 `json:"available_bps"`
		Sent      int64   `json:"bytes_sent"`
	}
	// Accuracy is for the benchmarks.
	if h.start("probe", "root@lab", "--json").Wait().Expect(0).JSON(&got); got.IO != "udp" || got.Sent == 0 || got.Available <= 0 {
		t.Errorf("probe: %+v", got)
	}
}

func TestSSHCarriesTheDataWhereUDPIsBlocked(t *testing.T) {
	h := newSSHHost(t)
	h.Server.IP("rule add ipproto udp blackhole")
	h.roundTrip("ssh")
	h.start("cp", "-r", "--parallel", "3", "lab:~", t.TempDir()).Wait().Expect(0, "using 1 session, not 3")
}

func TestSSHCannotProbeWhereUDPIsBlocked(t *testing.T) {
	h := newSSHHost(t)
	h.Server.IP("rule add ipproto udp blackhole")
	bench, probe := h.start("bench", "lab", "-n", "1MB", "--json"), h.start("probe", "lab")
	bench.Wait().Expect(0, `"ssh"`, `"tcp"`)
	probe.Wait().Expect(1, "measuring takes UDP")
}

func TestSSHFailuresSayWhatToDo(t *testing.T) {
	h := newSSHHost(t)
	old := "#!/bin/sh\necho 'byteclock: unknown flag: --stdio' >&2; echo 'Run --help' >&2; exit 2"
	check(t, os.WriteFile(h.dir+"/old", []byte(old), 0o700))
	h.start("ls", "lab:", "--ssh-program", "absent").Wait().Expect(1, "not installed", "scp byteclock lab:")
	h.start("ls", "lab:", "--ssh-program", "old").Wait().Expect(1, "too old")
	h.start("ls", "nobody-at-all@lab:", "--json").Wait().Expect(1, "Permission denied", `"wrong_key"`)
	h.start("ls", "127.0.0.1:", "--json").Wait().Expect(1, "Connection refused", `"unreachable"`)
	h.Client.Run(h.bin, "ls", "lab:", "--ssh-command", h.dir+"/none").Expect(1, "install an ssh client")
}

// dualHost returns a host, and a way to run the binary there where "dual" has three addresses.
func dualHost(t *testing.T) (host *testbed.Namespace, run func(args string) testbed.Result) {
	t.Parallel()
	host, hosts := testbed.NewNamespace(t), t.TempDir()+"/hosts"
	check(t, os.WriteFile(hosts, []byte("::1 dual\n127.0.0.2 dual\n127.0.0.1 dual\n"), 0o600))
	return host, func(args string) testbed.Result {
		const script = `mount --bind "$0" /etc/hosts && exec "$@"`
		return host.Run("sh", append([]string{"-c", script, hosts, testbed.Binary(t)}, strings.Fields(args)...)...)
	}
}

func TestEveryAddressOfANameIsTried(t *testing.T) {
	host, run := dualHost(t)
	const bench = "bench -n 1kB dual"
	server := host.Start(testbed.Binary(t), "serve", "--open", "--listen", "127.0.0.1", "--metrics", "off").WaitFor("listening")
	run(bench).Expect(0)
	run(bench + " -4").Expect(0)
	run(bench+" -6").Expect(1, "[::1]:7447: connection refused")
	run(bench+" -4 -6").Expect(2, "not both")
	if log := server.Stop(syscall.SIGTERM).Stderr; strings.Count(log, `"message":"session"`) != 2 {
		t.Errorf("want one session for each run:\n%s", log)
	}
}

func TestGenFindsTheAddressOfItsSink(t *testing.T) {
	host, run := dualHost(t)
	const gen = "gen --to dual --rate 10M --count 5"
	for listen, want := range map[string]string{"--listen=127.0.0.1": "127.0.0.1", "--listen=127.0.0.2": "127.0.0.2", "-4": "127.0.0.", "-6": "::1"} {
		sink := host.Start(testbed.Binary(t), "sink", "--count", "5", listen).WaitFor("Listening")
		if listen == "-6" {
			run(gen+" -4").Expect(0, "No address takes the packets")
		}
		run(gen).Expect(0, "Sending to "+want)
		sink.Wait().Expect(0, "Received 5 packets", "Lost 0")
	}
	run(gen+" --from 127.0.0.9").Expect(0, "sending to 127.0.0.")
	run(gen+" --size 9019").Expect(2, "--size")
}

func TestServerListensOnOneFamily(t *testing.T) {
	host, run := dualHost(t)
	// They can share the port only if neither takes the other's family.
	for _, family := range []string{"-4", "-6"} {
		host.Start(testbed.Binary(t), "serve", "--open", family, "--metrics", "off").WaitFor("listening")
		run("bench -n 1kB dual " + family).Expect(0)
	}
	run("serve --open -6 --listen 127.0.0.1").Expect(2, "wrong family for -6")
	run("sink -4 --rx lo").Expect(2, "every frame")
}
