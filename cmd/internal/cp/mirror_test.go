package cp

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

// write makes files that hold their names.
func (d depot) write(names ...string) {
	for _, name := range names {
		d.put(name, name)
	}
}

func (d depot) put(name, text string) {
	d.check(os.MkdirAll(filepath.Dir(filepath.Join(d.Dir, name)), 0o755))
	d.check(os.WriteFile(filepath.Join(d.Dir, name), []byte(text), 0o644))
}

func (d depot) run(args ...string) testbed.Result {
	return testbed.StartCommand(d.T, d.command(args...)).Wait()
}

func (d depot) wantListed(path, want string) {
	d.T.Helper()
	if got := strings.Join(strings.Fields(d.run(d.Bin, "ls", "-r", "127.0.0.1:"+path).Expect(0).Stdout), " "); got != want {
		d.T.Errorf("%s holds %s, want %s", path, got, want)
	}
}

func TestCpMirrorsAsRsyncUsersType(t *testing.T) {
	d := newDepot(t, 0)
	d.write("t/a", "t/b.o", "t/keep.o", "t/sub/c", "t/odd\\\n\r", "t/-", "root/m/old", "root/m/spared.o")
	d.put("skip", "\ufeff# objects\r\n*.o\r\n")
	d.open()
	d.cp("-avhP", "--progress", "--include", "keep.*", "--exclude-from", "skip", "--manifest", "sums", "t/", "127.0.0.1:m").Wait().Expect(0, "5 files")
	d.wantListed("m", `- a keep.o odd\\n\r old spared.o sub/ sub/c`)
	d.run("sh", "-c", "cd root/m && sha256sum --strict -c ../../sums | grep -c OK").Expect(0, "5")

	d.write("back/surplus", "back/sub")
	d.cp("-rn", "--delete", "127.0.0.1:m/", "back").Wait().Expect(0, "deleting surplus")
	d.cp("-r", "--delete", "--compare", "time", "--manifest", "sums", "--json", "127.0.0.1:m/", "back").Wait().Expect(0, `"deleted": 2`)
	d.run("sh", "-c", "cd back && sha256sum --strict -c ../sums && diff -r . ../root/m").Expect(0)
	d.cp("-r", "--delete", "--json", "t/", "127.0.0.1:m").Wait().Expect(1, `"cause": "denied"`, "may not delete")

	d.run("sh", "-c", `printf 'sub/c\0a\0' | "$0" cp -0 --files-from - --mkpath t 127.0.0.1:x/y`, d.Bin).Expect(0)
	d.wantListed("x", "y/ y/a y/sub/ y/sub/c")
	d.run(d.Bin, "ls", "-l", "127.0.0.1:x/y/a").Expect(0, "0644              3 ")
	d.run(d.Bin, "ls", "--json", "127.0.0.1:absent").Expect(1, `"cause": "not_found"`)
}

func TestCpRefusesFlagsThatDoNotFit(t *testing.T) {
	d := newDepot(t, 100)
	d.put("up", "a/../../b\n")
	d.put("nul", "a\x00bc\x00")
	for line, want := range map[string]string{
		"--bwlimit=100 data h:":              "--max-rate",
		"-avz data h:":                       "does not compress",
		"-P 2222 data h:":                    "--port 2222",
		"--delete data h:":                   "needs -r",
		"-r --delete --shard 1/2 data h:":    "whole tree",
		"--shard 3/2 data h:":                "K/N",
		"--compare size data h:":             "neither content nor time",
		"--files-from up . h:":               "leaves the source",
		"--files-from nul . h:":              "--from0",
		"--exclude-from absent data h:":      "no such file",
		"--exclude-from - - h:f":             "standard input is in use",
		"--manifest data good.key other h:":  "left alone",
		"--manifest sums h:data /dev/stdout": "sha256sum",
	} {
		d.cp(strings.Fields(line)...).Wait().Expect(2, want)
	}
}

func TestCpRetriesThroughARestart(t *testing.T) {
	d := newDepot(t, 12<<20)
	server := d.open()
	client := d.underway(d.root, "--retry", "2m", "--json", "--manifest", "sums", "data", "127.0.0.1:")
	server.Stop(syscall.SIGKILL)
	d.open()
	var got struct {
		Files, Attempts int
		Resumed         int `json:"bytes_resumed"`
	}
	client.Wait().Expect(0, "retrying").JSON(&got)
	if d.wantData(filepath.Join(d.root, "data"), true); got.Files != 1 || got.Attempts < 2 || got.Resumed == 0 {
		t.Errorf("got %+v", got)
	}
	d.run("sh", "-c", "cd root && sha256sum -c ../sums").Expect(0)
	d.cp("--retry", "1h", "--json", "--key-file", "other.key", "data", "127.0.0.1:").Wait().Expect(1, `"cause": "wrong_key"`)
}

func TestCpGivesUpRetrying(t *testing.T) {
	d := newDepot(t, 1)
	d.cp("--retry", "100ms", "--json", "data", "127.0.0.1:").Wait().Expect(1, `"cause": "unreachable"`, "retrying")
}

// Three servers in namespaces of their own share one root.
func TestShardsUnderGNUParallel(t *testing.T) {
	d := newDepot(t, 0)
	for i := range 40 {
		d.write(fmt.Sprint("set/", i%5, "/", i))
	}
	client := testbed.NewNamespace(t)
	for i := 1; i <= 3; i++ {
		host := testbed.NewNamespace(t)
		near, far := testbed.Veth(client, host, fmt.Sprint("link", i), 1500)
		near.SetAddress(fmt.Sprintf("10.9.%d.1/24", i))
		far.SetAddress(fmt.Sprintf("10.9.%d.2/24", i))
		host.Start(d.Bin, "serve", "--key-file", d.Key("good"), "--root", d.root, "--metrics", "off", "--workers", "1").WaitFor("listening")
	}
	jobs := client.Command(testbed.Tool(t, "parallel"), "-j3", d.Bin, "cp", "-rv", "--key-file", d.Key("good"), "--shard", "{}/3", "set/", "10.9.{}.2:set", ":::", "1", "2", "3")
	jobs.Dir, jobs.Env = d.Dir, append(os.Environ(), "HOME="+d.Dir)
	sent := slices.DeleteFunc(strings.Split(testbed.StartCommand(t, jobs).Wait().Expect(0).Stdout, "\n"), func(line string) bool {
		return strings.Contains(line, " ") || !strings.Contains(strings.TrimSuffix(line, "/"), "/")
	})
	if d.run("diff", "-r", "set", "root/set").Expect(0); len(sent) != 40 {
		t.Errorf("%d files were sent", len(sent))
	}
}
