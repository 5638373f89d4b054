package bulk

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

func TestTreeKeepsEverything(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		tree := build(r.from+"/tree", "empty/", "a/b/c", "locked/file", "out -> /etc/passwd", "up -> ../..", "dangling -> nowhere",
			"new\nline\x1b[2J\xff", "-", " ", strings.Repeat("n", 255))
		for i, size := range []int{0, 1, 4095, 4096, 4097, mib - 1, mib, mib + 1, 9*mib + 5} {
			put(fmt.Sprint(tree, "/size", size), noise(byte(i), size))
		}
		put(tree+"/"+strings.Repeat("b", 255), noise(1, 2*mib))
		check(os.Chtimes(tree+"/size1", time.Time{}, time.Unix(-86400, 123456789)))
		check(os.Chmod(tree+"/a/b/c", 0o751))
		check(os.Chmod(tree+"/locked/file", 0o400))
		check(os.Chmod(tree+"/locked", 0o555))
		var last Progress
		r.Progress = func(p Progress) { last = p }

		first := must(r.copy("tree", ""))
		wantSame(t, r.from, r.to)
		if first.Files != 16 || first.Links != 3 || first.Folders != 5 || last != (Progress{first.Bytes, first.Bytes, first.Bytes}) {
			t.Errorf("first run: %+v, %+v", first, last)
		}
		again := must(r.copy("tree", ""))
		wantSame(t, r.from, r.to)
		if again.Files+again.Bytes+again.Links+again.Folders != 0 || again.Skipped != 16 || again.BytesSkipped != first.Bytes {
			t.Errorf("second run: %+v", again)
		}
	})
}

func TestDestinations(t *testing.T) {
	for _, c := range []struct{ there, command, want, fails string }{
		{"", "f new", "new", ""},
		{"old", "f old", "old", ""},
		{"in/", "f in", "in in/f", ""},
		{"", "f new/", "new new/f", ""},
		{"", "f d/x new", "new new/f new/x", ""},
		{"", "d new", "new new/x", ""},
		{"", "d new/", "new new/d new/d/x", ""},
		{"in/", "d in", "in in/d in/d/x", ""},
		{"in/", "d/ in", "in in/x", ""},
		{"", "d/. new", "new new/x", ""},
		{"", "f d .", "d d/x f", ""},
		{"", "f no/such", "", "no such file"},
		{"", "missing new/", "", "no such file"},
		{"", "missing f .", "f", "no such file"},
		{"old", "d old", "old", "not a directory"},
		{"old", "f d/x old", "old", "not a directory"},
		{"f/", "f .", "f", "a folder has that name"},
		{"d", "d .", "d", "has the folder's name"},
		{"", "f e/f .", "f", "same name"},
		{"", "f " + strings.Repeat("n", 256), "", "too long"},
		{"", "f .byteclock-" + strings.Repeat("0", 32) + ".part", "", "reserved"},
	} {
		t.Run(c.command, func(t *testing.T) {
			bothWays(t, func(t *testing.T, r route) {
				build(r.from, "f", "d/x", "e/f")
				build(r.to, strings.Fields(c.there)...)
				// The same command must mean the same place the second time.
				for range 2 {
					if _, err := r.copy(strings.Fields(c.command)...); c.fails != "" {
						wantError(t, err, c.fails)
					} else if err != nil {
						t.Fatal(err)
					}
					wantListing(t, r.to, c.want)
				}
			})
		})
	}
}

func TestWithoutRecursion(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "d/x", "link -> d/x")
		r.Recursive = false
		_, err := r.copy("d", "link", "")
		wantError(t, err, "use -r")
		wantListing(t, r.to, "link")
		wantSame(t, r.from+"/d/x", r.to+"/link")
	})
}

func TestRemoteWildcards(t *testing.T) {
	root, to := build(scratch(t), "logs/a.log", "logs/b.log", "logs/.c.log", "logs/d.txt", "[x]"), scratch(t)
	must(transfer{root: root, download: true}.run("/logs/*.log", "[x]", to))
	wantListing(t, to, "[x] a.log b.log")
}

func TestOnlyIdenticalFilesAreSkipped(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		for _, size := range []int{100, 3 * mib} {
			data := noise(1, size)
			source := put(r.from+"/f", data)
			data[size/2]++
			check(os.Chtimes(put(r.to+"/f", data), time.Time{}, must(os.Stat(source)).ModTime()))
			if got := must(r.copy("f", "")); got.Files != 1 {
				t.Errorf("a file with the same size and time was skipped: %+v", got)
			}
			wantSame(t, r.from, r.to)
			check(os.Chtimes(source, time.Time{}, time.Unix(1e9, 0)))
			check(os.Chmod(source, 0o600))
			if got := must(r.copy("f", "")); got.Skipped != 1 || got.Bytes != 0 {
				t.Errorf("a file with only a new time was sent: %+v", got)
			}
			wantSame(t, r.from, r.to)
		}
	})
}

func TestExcludeAndDryRun(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/keep", "t/x.o", "t/cache/y", "t/sub/cache", "t/sub/deep/er/z", "t/top", "t/sub/top")
		r.Exclude = []string{"*.o", "cache/", "/t/top", "sub/**/z"}
		var sent []string
		r.DryRun, r.Sent = true, func(name string) { sent = append(sent, name) }
		dry := must(r.copy("t", "new/"))
		wantListing(t, r.to, "")
		slices.Sort(sent)
		if got := strings.Join(sent, " "); got != "t/ t/keep t/sub/ t/sub/cache t/sub/deep/ t/sub/deep/er/ t/sub/top" {
			t.Errorf("a dry run listed %s", got)
		}
		r.DryRun = false
		if done := must(r.copy("t", "new/")); done.Files != dry.Files || done.Bytes != dry.Bytes {
			t.Errorf("the dry run said %+v, the run %+v", dry, done)
		}
		wantListing(t, r.to+"/new/t", "keep sub sub/cache sub/deep sub/deep/er sub/top")
		r.DryRun, sent = true, nil
		put(r.from+"/t/keep", []byte("T/KEEP"))
		before := fmt.Sprint(describe(r.to))
		if must(r.copy("t", "new/")); !slices.Equal(sent, []string{"t/keep"}) || fmt.Sprint(describe(r.to)) != before {
			t.Errorf("a second dry run listed %q, or changed something", sent)
		}
	})
}

func TestSparseFileStaysSparse(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		const size = 20 << 30
		file := must(os.Create(r.from + "/sparse"))
		places := []int64{5000, 7 << 30, size - 9000}
		for _, at := range places {
			must(file.WriteAt([]byte("island"), at))
		}
		check(file.Truncate(size))
		check(file.Close())
		if got := must(r.copy("sparse", "")); got.Bytes > 8*mib {
			t.Errorf("sent %d bytes", got.Bytes)
		}
		var info syscall.Stat_t
		if check(syscall.Stat(r.to+"/sparse", &info)); info.Size != size || info.Blocks*512 > 8*mib {
			t.Errorf("size %d in %d blocks", info.Size, info.Blocks)
		}
		file = must(os.Open(r.to + "/sparse"))
		defer func() { check(file.Close()) }()
		for _, at := range places {
			got := make([]byte, 8)
			if must(file.ReadAt(got, at-1)); string(got) != "\x00island\x00" {
				t.Errorf("at %d: %q", at, got)
			}
		}
		if got := must(r.copy("sparse", "")); got.Skipped != 1 {
			t.Errorf("second run: %+v", got)
		}
	})
}

func TestStandardStreams(t *testing.T) {
	root := scratch(t)
	for _, size := range []int{0, 10, mib, 2*mib + 7} {
		data := noise(3, size)
		must(transfer{root: root, Options: Options{Input: iotest.HalfReader(bytes.NewReader(data))}}.run("-", "f"))
		check(os.Truncate(root+"/f", int64(size+100_000)))
		var out bytes.Buffer
		must(transfer{root: root, download: true, Options: Options{Output: &out}}.run("f", "-"))
		if !bytes.Equal(out.Bytes(), append(data, make([]byte, 100_000)...)) {
			t.Errorf("%d bytes came back changed", size)
		}
	}
	broken := io.MultiReader(bytes.NewReader(noise(4, 2*mib)), iotest.ErrReader(io.ErrUnexpectedEOF))
	_, err := transfer{root: root, Options: Options{Input: broken}}.run("-", "g")
	wantError(t, err, "unexpected EOF")
	_, err = transfer{root: root, Options: Options{Input: broken}}.run("-", "")
	wantError(t, err, "needs the name of a file")
	wantListing(t, root, "f")
}

func TestListLongerThanTheWindow(t *testing.T) {
	from, to := scratch(t), scratch(t)
	target := strings.Repeat("t", 4000)
	for i := range wire.Window/len(target) + 200 {
		check(os.Symlink(target, fmt.Sprint(from, "/link", i)))
		put(fmt.Sprint(from, "/", i%7, "/", i), noise(byte(i), i))
	}
	must(transfer{root: to, Options: Options{Recursive: true}}.run(from+"/", ""))
	wantSame(t, from, to)
}

func TestPathsLongerThanTheKernelTakes(t *testing.T) {
	from, to := t.TempDir(), t.TempDir()
	deep := strings.Repeat(strings.Repeat("d", 200)+"/", 25)
	source, dest := must(os.OpenRoot(from)), must(os.OpenRoot(to))
	defer func() { check(source.Close()); check(dest.Close()) }()
	check(source.MkdirAll(deep, 0o755))
	check(source.WriteFile(deep+"f", []byte("far"), 0o644))
	must(transfer{root: to, Options: Options{Recursive: true}}.run(from+"/", ""))
	if got := must(dest.ReadFile(deep + "f")); string(got) != "far" {
		t.Errorf("got %q", got)
	}
}

func TestCopyIntoItselfEnds(t *testing.T) {
	root := build(scratch(t), "a/f")
	if got := must(transfer{root: root, Options: Options{Recursive: true}}.run(root+"/a", "a/backup")); len(got.Notes) > 1 {
		t.Errorf("notes: %q", got.Notes)
	}
	wantListing(t, root, "a a/backup a/backup/f a/f")
}

func TestSpecialFilesAndSetuid(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/tool", "plain")
		check(syscall.Mkfifo(r.from+"/t/pipe", 0o600))
		check(syscall.Mkfifo(r.to+"/plain", 0o600))
		check(syscall.Chmod(r.from+"/t/tool", 0o6755))
		if got := must(r.copy("t", "")); len(got.Notes) != 1 || !strings.Contains(got.Notes[0], "t/pipe") {
			t.Errorf("notes: %q", got.Notes)
		}
		if mode := must(os.Stat(r.to + "/t/tool")).Mode(); mode != 0o755 {
			t.Errorf("mode %v", mode)
		}
		for _, name := range []string{"t/pipe", "plain"} {
			_, err := r.copy(name, "")
			wantError(t, err, "device, socket or pipe")
		}
		wantListing(t, r.to, "plain t t/tool")
	})
}
