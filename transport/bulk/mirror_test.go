package bulk

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

func date(path string, seconds int64) string {
	check(os.Chtimes(path, time.Time{}, time.Unix(seconds, 0)))
	return path
}

func TestCompareTimeReadsNothing(t *testing.T) {
	for _, download := range []bool{false, true} {
		r := route{transfer{download: download, Options: Options{Recursive: true, CompareTime: true}}, build(scratch(t), "t/a", "t/b", "t/c/d"), scratch(t)}
		must(r.copy("t", ""))
		check(os.Chmod(r.from+"/t/b", 0o600))
		reads := countReads(t, "")
		if got := must(r.copy("t", "")); got.Skipped != 3 || reads.Load() != 0 {
			t.Errorf("%d reads, %+v", reads.Load(), got)
		}
		date(put(r.from+"/t/a", []byte("T/A")), 5)
		if got := must(r.copy("t", "")); got.Files != 1 {
			t.Errorf("%+v", got)
		}
		wantSame(t, r.from, r.to)
	}
}

func TestBothEndsCompareAtOnce(t *testing.T) {
	r := route{from: scratch(t), to: scratch(t)}
	put(r.from+"/f", noise(1, bigSize))
	put(r.to+"/f", noise(1, bigSize))
	// The receiver cannot get past its second MiB until the sender has begun.
	begun, reads := make(chan struct{}), 0
	begin := sync.OnceFunc(func() { close(begun) })
	intercept(t, func(call disk.Call) error {
		if path := pathOf(call.On); call.Op == "read" && path == r.from+"/f" {
			begin()
		} else if call.Op == "read" && path == r.to+"/f" {
			if reads++; reads == 8 {
				<-begun
			}
		}
		return nil
	})
	if got := must(r.copy("f", "")); got.Skipped != 1 || reads < 8 {
		t.Errorf("%+v", got)
	}
}

func TestFailedRunKeepsWhatItChecked(t *testing.T) {
	r := route{transfer{Options: Options{Recursive: true}}, onDisk(t), scratch(t)}
	put(r.from+"/t/checked", noise(1, 2*mib))
	put(build(r.to, "t/blocked/")+"/t/checked", noise(1, 2*mib))
	build(r.from, "t/blocked")
	tick()
	_, err := r.copy("t", "")
	wantError(t, err, "a folder has that name")
	check(os.Remove(r.to + "/t/blocked"))
	reads := countReads(t, "/checked")
	if got := must(r.copy("t", "")); got.Skipped != 1 || reads.Load() != 0 {
		t.Errorf("%d reads, %+v", reads.Load(), got)
	}
	wantSame(t, r.from, r.to)
}

func TestSparing(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		date(build(r.from, "older", "newer", "absent")+"/older", 100)
		date(r.from+"/newer", 300)
		for _, c := range []struct {
			options Options
			newer   string
		}{{Options{IgnoreExisting: true}, "there"}, {Options{Update: true}, "newer"}} {
			date(put(r.to+"/older", []byte("there")), 200)
			date(put(r.to+"/newer", []byte("there")), 200)
			r.Options = c.options
			must(r.copy("older", "newer", "absent", ""))
			wantContent(t, r.to+"/older", []byte("there"))
			wantContent(t, r.to+"/newer", []byte(c.newer))
			if wantContent(t, r.to+"/absent", []byte("absent")); must(os.Stat(r.to+"/older")).ModTime().Unix() != 200 {
				t.Error("a spared file's time changed")
			}
		}
	})
}

func TestFoldersOfOneNameMerge(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "a/sub/1", "a/sub/deep/2", "b/sub/3", "b/sub/deep/4", "b/5", "c/sub/6", "c/7")
		build(r.to, "m/sub/surplus")
		r.Delete, r.access.Delete = true, true
		must(r.copy("a/", "c/7", "b/", "c/sub", "m"))
		wantListing(t, r.to+"/m", "5 7 sub sub/1 sub/3 sub/6 sub/deep sub/deep/2 sub/deep/4")
		build(r.from, "b/sub/1")
		_, err := r.copy("a/sub", "b/sub", "n")
		wantError(t, err, "same name")
		wantContent(t, r.to+"/n/sub/1", []byte("a/sub/1"))
	})
}

func TestDelete(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/keep", "t/sub/keep")
		build(r.to, "beside", "t/old", "t/sub/old/deep/f", "t/sub/x.o", "t/mixed/y.o", "t/mixed/z", "t/out -> ../far", "far/f")
		before := listing(r.to)
		var deleted []string
		r.Delete, r.Exclude, r.Deleted = true, []string{"*.[[:lower:]]"}, func(name string) { deleted = append(deleted, name) }
		if !r.download {
			_, err := r.copy("t", "")
			wantError(t, err, "may not delete")
		}
		r.access.Delete, r.DryRun = true, true
		const want = "t/mixed/z t/old t/out t/sub/old/ t/sub/old/deep/ t/sub/old/deep/f"
		if got := must(r.copy("t", "")); strings.Join(slices.Sorted(slices.Values(deleted)), " ") != want || got.Deleted != 6 {
			t.Errorf("a dry run would delete %q", deleted)
		}
		wantListing(t, r.to, before)

		r.DryRun, deleted = false, nil
		_, err := r.copy("t", "missing", "")
		wantError(t, err, "no such file")
		_, _ = r.tripped(150, cut).copy("t", "")
		if len(deleted) > 0 || !strings.Contains(listing(r.to), "t/old t/out t/sub t/sub/keep t/sub/old t/sub/old/deep t/sub/old/deep/f") {
			t.Fatalf("a failed copy deleted %q", deleted)
		}

		must(r.copy("t", ""))
		wantListing(t, r.to, "beside far far/f t t/keep t/mixed t/mixed/y.o t/sub t/sub/keep t/sub/x.o")
		if strings.Join(slices.Sorted(slices.Values(deleted)), " ") != want || describe(r.to)["t/sub"] != describe(r.from)["t/sub"] {
			t.Errorf("deleted %q, or left a folder with the wrong time", deleted)
		}
	})
}

func TestMirrorClearsWhatHasChangedItsType(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/was-folder", "t/was-file/x", "t/was-link/y")
		build(r.to, "t/was-folder/old", "t/was-file", "t/was-link -> ..")
		r.Delete, r.access.Delete, r.DryRun = true, true, true
		if got := must(r.copy("t", "")); got.Files != 3 || got.Deleted != 4 {
			t.Errorf("a dry run gives %+v", got)
		}
		r.DryRun = false
		if got, _ := r.copy("t", ""); got.Cause != causeCleared || got.Deleted != 4 {
			t.Errorf("%+v", got)
		}
		must(r.copy("t", ""))
		wantSame(t, r.from, r.to)
	})
}

func TestOnlyTheNamesOnAList(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/a/b/1", "t/a/b/2", "t/a.x", "t/d/3", "t/d/e/4", "t/via -> a/b", "t/other")
		r.Only, r.Recursive = []string{"a/b/1", "/a.x", "./d/", "via/2", "a/b/1"}, false
		must(r.copy("t", "flat"))
		wantListing(t, r.to+"/flat", "a a.x a/b a/b/1 d via via/2")
		r.Only, r.Recursive = []string{"d", "d/3", "absent", "a.x/y"}, true
		if got, _ := r.copy("t/", "deep"); got.Failed != 2 {
			t.Errorf("%+v", got)
		}
		wantListing(t, r.to+"/deep", "d d/3 d/e d/e/4")
		r.Only = []string{}
		must(r.copy("t", "none"))
		wantListing(t, r.to+"/none", "")
		r.Only = []string{"a/../../secret"}
		_, err := r.copy("t", "none")
		wantError(t, err, "not a path within the source")
	})
}

func TestMakePath(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "f", "d/x")
		r.MakePath = true
		for _, r.DryRun = range []bool{true, false} {
			wantListing(t, r.to, "")
			if must(r.copy("f", "a/b/name")).Files+must(r.copy("f", "c/d/")).Files+must(r.copy("d", "e/f/g")).Files != 3 {
				t.Error("a file was not counted")
			}
		}
		wantListing(t, r.to, "a a/b a/b/name c c/d c/d/f e e/f e/f/g e/f/g/x")
	})
}

func TestFollowLinks(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "d/x", "d/back -> ../t", "t/file -> ../d/x", "t/folder -> ../d", "t/out -> "+put(scratch(t)+"/far", nil))
		r.FollowLinks = true
		got, err := r.copy("t", "")
		wantError(t, err, "")
		if problems := strings.Join(got.Problems, ""); !strings.Contains(problems, "a folder that it lies in") || strings.Contains(problems, "outside") != r.download {
			t.Errorf("%+v", got)
		}
		_ = os.Remove(r.to + "/t/out")
		wantListing(t, r.to+"/t", "file folder folder/x")
		wantSame(t, r.from+"/d/x", r.to+"/t/file")
	})
}

func TestShardsMakeOneTree(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		for i := range 30 {
			build(r.from, fmt.Sprint("t/", i%4, "/", i))
		}
		build(r.from, "t/link -> 0", "t/empty/")
		var shards sync.WaitGroup
		files := make([]int64, 3)
		for i := range files {
			r := r
			r.Shard, r.Shards = i, len(files)
			shards.Go(func() { files[i] = must(r.copy("t", "new")).Files })
		}
		shards.Wait()
		wantSame(t, r.from+"/t", r.to+"/new")
		// Jobs of different releases must agree on the shares.
		if want := []int64{10, 11, 9}; !slices.Equal(files, want) {
			t.Errorf("the shares are %v, want %v", files, want)
		}
	})
}

func TestSharedFolder(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o027))
	for want, c := range map[string]transfer{
		"2755 2755 0644 0644": {},
		"2770 2750 0664 0640": {Options: Options{NoPerms: true}},
		"2700 2700 0600 0600": {access: Access{Umask: 0o077}},
	} {
		c.Recursive = true
		r := route{c, build(scratch(t), "p/sub/new", "p/old"), scratch(t)}
		for path, mode := range map[string]uint32{
			r.from + "/p": 0o755, r.from + "/p/sub": 0o755, r.from + "/p/old": 0o644, r.from + "/p/sub/new": 0o644,
			put(r.to+"/p/old", nil): 0o664, r.to + "/p": 0o2770,
		} {
			check(syscall.Chmod(path, mode))
		}
		for range 2 {
			must(r.copy("p", ""))
			var modes []string
			for _, name := range []string{"p", "p/sub", "p/old", "p/sub/new"} {
				info := must(local.stat(r.to + "/" + name))
				modes = append(modes, fmt.Sprintf("%04o", info.Perm()))
			}
			if got := strings.Join(modes, " "); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
	}
}

func TestSumsNameTheFilesInTheDestination(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		check(os.Truncate(put(build(r.from, "d/a\nb", "d/link -> a")+"/d/sub/sparse", noise(1, 5000)), 2*mib))
		for command, want := range map[string]string{"d new": "new:a\nb sub/sparse", "d in/": "in:d/a\nb d/sub/sparse", "d/ c": "c:a\nb sub/sparse", "d/sub/sparse f": ":f"} {
			folder, names, _ := strings.Cut(want, ":")
			for _, r.CompareTime = range []bool{false, false, true} {
				sums := map[string][sha256.Size]byte{}
				r.Summed = func(path string, sum [sha256.Size]byte) { sums[path] = sum }
				must(r.copy(strings.Fields(command)...))
				if got := strings.Join(slices.Sorted(maps.Keys(sums)), " "); got != names {
					t.Fatalf("%s: got %q", command, got)
				}
				for path, sum := range sums {
					if sum != sha256.Sum256(must(os.ReadFile(r.to+"/"+folder+"/"+path))) {
						t.Errorf("%s: the sum of %s is wrong", command, path)
					}
				}
			}
		}
	})
}

func TestList(t *testing.T) {
	root := must(os.OpenRoot(build(scratch(t), "d/a.log", "d/sub/b.log", "d/l\n -> sub")))
	defer root.Close()
	list := func(path string, recursive, read bool) (string, error) {
		client, server := net.Pipe()
		defer client.Close()
		go func() {
			defer server.Close()
			_, _ = Serve(t.Context(), server, Access{Root: root, Read: read})
		}()
		var found []string
		_, err := List(t.Context(), client, path, Options{Recursive: recursive}, func(l Listed) {
			found = append(found, fmt.Sprint(l.Type, ":", l.Path, l.Target, l.Size))
		})
		slices.Sort(found)
		return strings.Join(found, " "), err
	}
	for path, want := range map[string]string{"": "folder:d0", "d": `file:a.log7 folder:sub0 link:l\nsub0`, "d/a.log": "file:a.log7", "d/[as]*": "file:a.log7 folder:sub0"} {
		if got := must(list(path, false, true)); got != want {
			t.Errorf("%q lists %s, want %s", path, got, want)
		}
	}
	if got := must(list("d", true, true)); !strings.Contains(got, "file:sub/b.log11") {
		t.Errorf("got %s", got)
	}
	_, err := list("", false, false)
	wantError(t, err, "may not read")
}

func TestExpire(t *testing.T) {
	r := route{from: scratch(t), to: scratch(t)}
	put(r.from+"/f", noise(1, 3*mib))
	_, _ = r.tripped(2*mib, cut).copy("f", "deep/")
	root := must(os.OpenRoot(build(r.to, ".byteclock-notes", "out -> "+r.from)))
	defer root.Close()
	put(r.from+"/.byteclock-"+strings.Repeat("0", 32)+".new", nil)
	tick()
	if young, old := must(Expire(t.Context(), root, time.Hour)), must(Expire(t.Context(), root, time.Millisecond)); young != 0 || old != 2 {
		t.Errorf("removed %d, then %d", young, old)
	}
	wantListing(t, r.to, ".byteclock-notes deep out")
}

// An impatient connection gives up when it hears nothing for a while, as a server does.
type impatient struct{ net.Conn }

func (c impatient) Read(data []byte) (int, error) {
	defer time.AfterFunc(10*time.Second, func() { _ = c.Close() }).Stop()
	return c.Conn.Read(data)
}

func TestPausedPipeIsKeptAlive(t *testing.T) {
	t.Parallel()
	client, server := net.Pipe()
	input, feed := io.Pipe()
	go func() {
		defer feed.Close()
		defer server.Close()
		for in := wire.NewReader(impatient{server}); ; {
			message, err := in.Next()
			if _, working := message.(*wire.Working); working || err != nil {
				if err != nil {
					t.Error("the client fell silent")
				}
				return
			}
			if _, listed := message.(*wire.Entry); listed {
				must(server.Write(frames(&wire.Verdict{})))
			}
		}
	}()
	_, err := Upload(t.Context(), client, []string{"-"}, "f", Options{Input: input})
	wantError(t, err, "server")
}

// A transcript is a recording that keeps what it is told.
type transcript struct {
	recording
	heard *bytes.Buffer
}

func (t transcript) Write(data []byte) (int, error) { return t.heard.Write(data) }

func TestPeerOfVersion1(t *testing.T) {
	talk := func(said []byte) transcript {
		return transcript{recording{said: bytes.NewReader(said)}, new(bytes.Buffer)}
	}
	got, err := Upload(t.Context(), talk(frames(&wire.Abort{Reason: "the peer speaks version 2"})), []string{"-"}, "", Options{Delete: true, Update: true})
	if wantError(t, err, "too old for --delete and --update"); got.Cause != causeVersion {
		t.Errorf("the cause is %s", got.Cause)
	}

	// It is given the patterns that it understands, and the client applies the rest.
	to, abandoned := scratch(t), &wire.End{Outcome: wire.Abandoned}
	server := talk(frames(folder("t"), file("a.1"), file("b"), leave, end, abandoned, "data", end, goodbye))
	must(Download(t.Context(), server, []string{"t"}, to, Options{Recursive: true, Update: true, Exclude: []string{"*.o", "*.[[:digit:]]"}}))
	wantListing(t, to, "t t/b")
	if want := frames(&wire.Request{Recursive: true, Paths: []string{"t"}, Exclude: []string{"*.o", wire.OfferOptions}}); !bytes.HasPrefix(server.heard.Bytes(), append(want, 'V')) {
		t.Errorf("the client said %q", server.heard)
	}

	root := must(os.OpenRoot(to))
	defer root.Close()
	client := talk(frames(&wire.Request{Paths: []string{"absent"}}))
	if _, _ = Serve(t.Context(), client, Access{Root: root}); !bytes.HasPrefix(client.heard.Bytes(), []byte("BCFP\x01A")) {
		t.Errorf("the server said %q", client.heard)
	}
	_, err = Serve(t.Context(), talk(modern(&wire.Request{Paths: []string{""}}, &wire.Option{Name: "later"})), Access{Root: root})
	wantError(t, err, "too old for --later")
}
