package cp

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/bulk"
)

// depot is a station with a served root, and the file "data" beside its keys.
type depot struct {
	testbed.Station
	root string
	data []byte
}

func newDepot(t *testing.T, size int) depot {
	d := depot{Station: testbed.NewStation(t, "good", "other"), data: make([]byte, size)}
	d.root = filepath.Join(d.Dir, "root")
	_, _ = rand.NewChaCha8([32]byte{}).Read(d.data)
	d.check(os.Mkdir(d.root, 0o755))
	d.check(os.WriteFile(filepath.Join(d.Dir, "data"), d.data, 0o644))
	return d
}

func (d depot) check(err error) {
	d.T.Helper()
	if err != nil {
		d.T.Fatal(err)
	}
}

func (d depot) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = d.Dir, append(os.Environ(), "BYTECLOCK_PORT="+d.Port, "BYTECLOCK_KEY_FILE=good.key")
	return cmd
}

// open starts the server, behind the words of a wrapper if there are any.
func (d depot) open(wrapper ...string) *testbed.Process {
	serve := []string{d.Bin, "serve", "--listen", "127.0.0.1", "--root", "root", "--metrics", "off", "--open"}
	return testbed.StartCommand(d.T, d.command(slices.Concat(wrapper, serve)...)).WaitFor("listening")
}

func (d depot) cp(args ...string) *testbed.Process {
	return testbed.StartCommand(d.T, d.command(append([]string{d.Bin, "cp"}, args...)...))
}

// underway starts a slow copy, and returns once part of it lies in folder.
func (d depot) underway(folder string, args ...string) *testbed.Process {
	d.T.Helper()
	client := d.cp(append(args, "--max-rate", "80M")...)
	for start := time.Now(); time.Since(start) < 20*time.Second; time.Sleep(2 * time.Millisecond) {
		parts, _ := filepath.Glob(filepath.Join(folder, ".byteclock-*.part"))
		for _, part := range parts {
			if info, err := os.Stat(part); err == nil && info.Size() >= 2<<20 {
				return client
			}
		}
	}
	d.T.Fatalf("nothing arrived: %s", client.Output())
	return nil
}

func (d depot) wantData(path string, want bool) {
	d.T.Helper()
	got, err := os.ReadFile(path)
	if want && !bytes.Equal(got, d.data) || !want && err == nil {
		d.T.Fatalf("%s has %d bytes (%v); should it be there: %v", path, len(got), err, want)
	}
}

func TestCpBothWays(t *testing.T) {
	d := newDepot(t, 3<<20)
	server := d.open()
	for _, args := range [][]string{{"data", "127.0.0.1:"}, {"[127.0.0.1]:/data", "back", "--html", "page.html"}} {
		var got map[string]any
		d.cp(append(args, "--json")...).Wait().Expect(0).JSON(&got)
		for _, name := range strings.Fields("seconds goodput_bps packets_sent rtt_min_ms rtt_p95_ms") {
			if value, _ := got[name].(float64); value <= 0 {
				t.Errorf("%s is %v", name, got[name])
			}
		}
		if got["bytes"] != float64(len(d.data)) || got["files"] != 1.0 || got["bytes_resumed"] != 0.0 || got["cc"] != "rapid" {
			t.Errorf("got %v", got)
		}
	}
	d.wantData(filepath.Join(d.Dir, "back"), true)
	if page, _ := os.ReadFile(filepath.Join(d.Dir, "page.html")); !bytes.Contains(page, []byte("Copied and verified 1 file")) {
		t.Error("the page lacks the result")
	}
	d.cp("data", "127.0.0.1:").Wait().Expect(0, "1 identical file")

	piped := d.command(d.Bin, "cp", "-v", "-", "127.0.0.1:a\nb\x1b[2J")
	piped.Stdin = bytes.NewReader(d.data)
	testbed.StartCommand(t, piped).Wait().Expect(0)
	if got := d.cp("--json", "127.0.0.1:a*", "-").Wait().Expect(0, `"files": 1`); got.Stdout != string(d.data) {
		t.Errorf("%d bytes on standard output", len(got.Stdout))
	}
	listed := d.cp("-rn", "127.0.0.1:", "new").Wait().Expect(0, `a\nb\x1b[2J`, "Would copy 2 files")
	log := server.Stop(syscall.SIGTERM).Expect(0, `"direction":"download"`, `"direction":"upload"`).Stderr
	if strings.Contains(listed.Stdout+log, "\x1b") || strings.Contains(log, `"outcome":"failed"`) {
		t.Errorf("listed %q, logged %s", listed.Stdout, log)
	}
}

func TestCpResumesAfterEitherEndIsStopped(t *testing.T) {
	d := newDepot(t, 12<<20)
	server, local := d.open(), filepath.Join(d.Dir, "local")
	d.check(os.Mkdir(local, 0o755))
	resume := func(folder string, args ...string) {
		t.Helper()
		d.wantData(filepath.Join(folder, "data"), false)
		var got struct {
			Bytes   int
			Resumed int `json:"bytes_resumed"`
		}
		d.cp(append(args, "--json")...).Wait().Expect(0).JSON(&got)
		d.wantData(filepath.Join(folder, "data"), true)
		if left, _ := os.ReadDir(folder); got.Resumed == 0 || got.Bytes+got.Resumed != len(d.data) || len(left) != 1 {
			t.Fatalf("got %+v, leaving %v", got, left)
		}
	}
	up, down := []string{"data", "127.0.0.1:"}, []string{"127.0.0.1:data", "local"}

	d.underway(d.root, up...).Stop(syscall.SIGKILL) // the server still holds its session
	resume(d.root, up...)

	d.underway(local, down...).Stop(syscall.SIGINT).Expect(130, "interrupted", "again to resume")
	resume(local, down...)

	d.check(os.Remove(filepath.Join(d.root, "data")))
	client := d.underway(d.root, up...)
	server.Stop(syscall.SIGKILL)
	client.Stop(syscall.SIGKILL)
	d.open()
	resume(d.root, up...)
}

func TestCpNamesTheCause(t *testing.T) {
	d := newDepot(t, 12<<20)
	server := d.open()
	absent := d.cp("data", "127.0.0.1:", "--port", testbed.FreePort(t))
	d.cp("data", "127.0.0.1:", "--key-file", "other.key").Wait().Expect(1, "wrong key")
	d.cp("data", "127.0.0.1:", "--key-file=").Wait().Expect(1, "without a key")
	d.cp("missing", "127.0.0.1:", "--json").Wait().Expect(1, `"error": "cannot read missing: no such file`)
	d.cp("127.0.0.1:../good.key", "stolen").Wait().Expect(1, "outside the server's root")
	d.cp("data", "127.0.0.1:", "--exclude", "[").Wait().Expect(2, "--exclude")

	client := d.underway(d.root, "data", "127.0.0.1:")
	server.Stop(syscall.SIGKILL)
	client.Wait().Expect(1, "connection to the server lost", "again to resume")
	d.wantData(filepath.Join(d.root, "data"), false)
	absent.Wait().Expect(1, "byteclock serve")
}

func TestCpOntoAFullOrForbiddenDisk(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Missing(t, "mounting a small disk takes root")
	}
	d := newDepot(t, 4<<20)
	// Without its capabilities, root is refused as any user is.
	server := d.open(testbed.Tool(t, "unshare"), "--mount", "sh", "-c",
		`mount -t tmpfs -o size=3m small root && mkdir -m 555 root/shut && echo old >root/data && exec setpriv --bounding-set=-all "$@"`, "sh")
	d.cp("data", "127.0.0.1:shut").Wait().Expect(1, "cannot write data: permission denied")

	locked := filepath.Join(d.Dir, "locked")
	d.check(os.Mkdir(locked, 0o555))
	for _, text := range []string{"first", "second"} {
		d.check(os.WriteFile(filepath.Join(locked, "f"), []byte(text), 0o444))
		d.cp("-r", "locked", "127.0.0.1:").Wait().Expect(0, "1 file")
	}

	d.cp("data", "127.0.0.1:").Wait().Expect(1, "the disk is full")
	if got := d.cp("-q", "127.0.0.1:data", "127.0.0.1:locked/f", "-").Wait().Expect(0).Stdout; got != "old\nsecond" {
		t.Errorf("the server holds %q", got)
	}
	server.Stop(syscall.SIGTERM).Expect(0, "the disk is full")
}

func TestCpArguments(t *testing.T) {
	for line, want := range map[string]string{
		"a b h:":             "h: a b -> ",
		"./a:b [::1]:x/y":    "::1: ./a:b -> x/y",
		"h:a h:b:c /tmp/x:y": "h: a b:c -> /tmp/x:y",
		"[x] h:":             "h: [x] -> ",
		"a b":                "both local",
		"h:a g:b":            "both remote",
		"h:a g:b .":          "two hosts",
		"- a h:":             "only source",
		"a me@h:":            "me@h: a -> ",
	} {
		var job copyJob
		err := job.parse(strings.Fields(line))
		got := job.host + ": " + strings.Join(job.sources, " ") + " -> " + job.dest
		if err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %q, %v; want %q", line, got, err, want)
		}
	}
}

func TestCpNamesItsLimit(t *testing.T) {
	const most, little = 900 * time.Millisecond, 100 * time.Millisecond
	for want, c := range map[string]struct {
		sender, receiver bulk.Load
		transport.Sending
	}{
		"the path":               {bulk.Load{CPU: most}, bulk.Load{}, transport.Sending{PathTime: most, AppTime: little}},
		"a rate cap on the path": {bulk.Load{}, bulk.Load{}, transport.Sending{CapTime: most}},
		"the receiver's disk":    {bulk.Load{}, bulk.Load{Disk: most}, transport.Sending{ReceiverTime: most}},
		"the sender's disk":      {bulk.Load{Disk: most}, bulk.Load{}, transport.Sending{AppTime: most}},
		"the sender's CPU":       {bulk.Load{CPU: most}, bulk.Load{}, transport.Sending{HostTime: most}},
		"the receiver's CPU":     {bulk.Load{}, bulk.Load{CPU: most}, transport.Sending{ReceiverTime: most}},
	} {
		if _, got := limitOf(bulk.Summary{Elapsed: time.Second, Sender: c.sender, Receiver: c.receiver}, c.Sending); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
