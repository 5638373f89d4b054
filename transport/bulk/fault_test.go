package bulk

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

// islands is a large file that is quick to copy: a few pages, and holes between.
func islands(texts ...string) content {
	c := content{size: mib + 5000, pages: map[int64]string{}}
	for i, text := range texts {
		c.pages[int64(i)*256<<10] = text
	}
	return c
}

func text(s string) content { return content{size: int64(len(s)), pages: map[int64]string{0: s}} }

// A scene is a copy with a file of every kind, from old to new.
type scene struct {
	route
	old, new image
	remains  image // old, and an interrupted run's working files
}

func newScene(t *testing.T, smallFiles int) *scene {
	set(t, &batchWait, time.Hour) // one batch, so that the calls are the same each time
	set(t, &disk.FlushEvery, 8192)
	s := &scene{
		route: route{transfer{Options: Options{Recursive: true, Delete: true}, access: Access{Delete: true}}, scratch(t), scratch(t)},
		old: image{
			"large": islands("old"), "small": text("old"), "same": text("same"), "link": {target: "old"},
			"grown": {size: 20480, pages: map[int64]string{0: "head"}}, "surplus": text("old"),
		},
		new: image{
			"large": islands("a", "b", "c", "d", "e"), "small": text("new!"), "same": text("same"), "link": {target: "new"},
			"grown": {size: 24576, pages: map[int64]string{0: "head", 20480: "tail"}}, "sub/fresh": islands("f"),
		},
	}
	for i := range smallFiles {
		s.new[fmt.Sprint("sub/", i)] = text(fmt.Sprint(i))
	}
	s.new.store(s.from)
	s.old.store(s.to)
	if _, err := s.tripped(2*4096+2000, cut).copy("large", ""); err == nil || working(s.to, "part") == "" {
		t.Fatal("no partial file")
	}
	s.remains = newModel(s.to, "").cut(false)
	return s
}

// stripedScene resumes over three lanes what one session left.
func stripedScene(t *testing.T) *scene {
	s := newScene(t, 0)
	s.lanes = 3
	return s
}

// start lays out a destination, on a disk of that kind.
func (s *scene) start(t *testing.T, from image, system string) *model {
	check(os.RemoveAll(s.to))
	from.store(build(s.to, "/"))
	m := newModel(s.to, system)
	seam(t, m.intercept)
	return m
}

// wrong names a file that holds neither its old content nor its new; or with done, not its new.
func (s *scene) wrong(left image, done bool) string {
	for _, tree := range []image{s.old, s.new, left} {
		for name := range tree {
			if got := left[name]; !disk.Reserved(path.Base(name)) && !got.equal(s.new[name]) && (done || !got.equal(s.old[name])) {
				return fmt.Sprintf("%s holds %+v", name, got)
			}
		}
	}
	return ""
}

func (s *scene) run(t *testing.T, m *model, what string) (Summary, error) {
	t.Helper()
	summary, err := s.copy("", "")
	for _, eager := range []bool{false, true} {
		if wrong := s.wrong(m.cut(eager), err == nil); wrong != "" {
			t.Fatalf("%s: the result is %v, and on the disk %s", what, err, wrong)
		}
	}
	return summary, err
}

func (s *scene) rerun(t *testing.T, m *model, what string, tidy bool) Summary {
	t.Helper()
	m.fault = nil
	defer m.close()
	summary, err := s.run(t, m, what+", then a rerun")
	if left := m.cut(true); err != nil || tidy && len(left) != len(s.new) {
		t.Fatalf("%s: the rerun gives %v, and leaves %q", what, err, slices.Sorted(maps.Keys(left)))
	}
	return summary
}

// plausible lists the ways in which a call can fail, besides being interrupted.
func plausible(op string) []error {
	switch op {
	case "write":
		return []error{syscall.EIO, syscall.ENOSPC, errSilent}
	case "syncfs":
		return []error{syscall.EIO, syscall.ENOSPC, errSilent}
	case "fsync", "fdatasync", "writeback", "truncate", "link", "rename", "mkdir", "symlink":
		return []error{syscall.EIO, syscall.ENOSPC}
	case "create", "tmpfile":
		return []error{syscall.EIO, syscall.EDQUOT, syscall.EMFILE}
	case "open", "dup":
		return []error{syscall.EMFILE}
	case "read":
		return []error{syscall.EIO, syscall.ETIMEDOUT}
	case "lock":
		return []error{syscall.ENOLCK}
	}
	return []error{syscall.EIO}
}

// sweepStride is 1 for every case of a sweep, and more for a sample.
var sweepStride = 1

// sweep fails each call in turn, with each plausible error, as SQLite's tests do.
func sweep(t *testing.T, s *scene, system string, wanted func(op string) bool) {
	counts := map[string]int{}
	m := s.start(t, s.remains, system)
	m.fault = func(call disk.Call) error { counts[call.Op]++; return nil }
	if summary, err := s.run(t, m, "no fault"); err != nil || summary.BytesResumed <= 20480 {
		t.Fatalf("with no fault: %v, %+v", err, summary)
	}
	m.close()
	cases, met := 0, 0
	for _, op := range slices.Sorted(maps.Keys(counts)) {
		for nth := 1; wanted(op) && nth <= counts[op]; nth++ {
			for _, fault := range plausible(op) {
				if met++; met%sweepStride != 0 {
					continue
				}
				what, seen := fmt.Sprintf("%s %d fails with %q", op, nth, fault), 0
				m := s.start(t, s.remains, system)
				m.fault = func(call disk.Call) error {
					if call.Op == op {
						if seen++; seen == nth {
							return fault
						}
					}
					return nil
				}
				first, err := s.run(t, m, what)
				if cases++; err == nil {
					m.close()
					continue
				}
				second := s.rerun(t, m, what, true)
				// Only an error that says that data is gone may cost the partial file.
				if lossy := errors.Is(fault, syscall.EIO) || errors.Is(fault, errSilent); !lossy && max(first.BytesResumed, second.BytesResumed) <= 20480 {
					t.Errorf("%s: the partial file was thrown away", what)
				}
			}
		}
	}
	if t.Logf("%d cases from the calls %v", cases, counts); cases == 0 {
		t.Error("nothing was tried")
	}
}

func TestEachCallFailsInTurn(t *testing.T) {
	stores := func(op string) bool {
		return slices.Contains(strings.Fields("create write fsync fdatasync close dup rename"), op)
	}
	t.Run("ext4", func(t *testing.T) { sweep(t, newScene(t, 0), "ext4", func(string) bool { return true }) })
	t.Run("fuse", func(t *testing.T) { sweep(t, newScene(t, 0), "fuse", stores) })
	t.Run("striped", func(t *testing.T) { sweep(t, stripedScene(t), "ext4", stores) })
	t.Run("several files at once", func(t *testing.T) {
		set(t, &slowTask, 0)
		sweep(t, newScene(t, 2), "nfs", func(op string) bool { return stores(op) || op == "open" || op == "lstat" || op == "read" })
	})
	t.Run("one flush for many", func(t *testing.T) {
		syncs := 0
		sweep(t, newScene(t, 20), "ext4", func(op string) bool {
			if op == "syncfs" {
				syncs++
			}
			return op == "syncfs" || op == "writeback" || op == "fsync"
		})
		if syncs == 0 {
			t.Error("the files were flushed one by one")
		}
	})
}

func TestInterruptedCallsAreRepeated(t *testing.T) {
	for _, system := range []string{"ext4", "nfs", "fuse"} {
		for _, fault := range []error{syscall.EINTR, syscall.EAGAIN} {
			s := newScene(t, 20)
			m, failed := s.start(t, s.remains, system), map[disk.Call]bool{}
			m.fault = func(call disk.Call) error {
				if call.Op == "close" {
					call.On = 0 // it is repeated on another descriptor
				}
				if failed[call] = !failed[call]; failed[call] && call.Op != "lock" {
					return fault
				}
				return nil
			}
			if summary, err := s.run(t, m, system); err != nil || summary.BytesResumed <= 20480 {
				t.Errorf("%s with %v: %v, %+v", system, fault, err, summary)
			}
			m.close()
			disk.Seam.Store(nil)
		}
	}
}

func TestPowerCutAtEachCall(t *testing.T) {
	for system, smallFiles := range map[string]int{"ext4": 17, "nfs": 1, "fuse": 1, "nfs striped": 1} {
		t.Run(system, func(t *testing.T) {
			s := newScene(t, smallFiles)
			system, striped := strings.CutSuffix(system, " striped")
			if striped {
				s.lanes = 3
			}
			m, images, previous := s.start(t, s.remains, system), map[string]image{}, ""
			m.fault = func(call disk.Call) error {
				if !slices.Contains(strings.Fields("stat lstat statfs read readdir seek open dup lock unlock"), previous) {
					for _, eager := range []bool{false, true} {
						left := m.cut(eager)
						images[fmt.Sprint(left)] = left
					}
				}
				previous = call.Op
				return nil
			}
			must(s.run(t, m, "no cut"))
			m.close()
			for _, left := range images {
				if wrong := s.wrong(left, false); wrong != "" {
					t.Fatalf("after a cut, %s", wrong)
				}
				s.rerun(t, s.start(t, left, system), fmt.Sprint("a cut that leaves ", slices.Sorted(maps.Keys(left))), false)
			}
			if t.Log(len(images), "different states"); len(images) < 10 {
				t.Error("too few")
			}
		})
	}
}

// The device is thin, and has run out of space: the file system accepts writes
// to its free blocks, and fails when it writes them back.
func TestRealDiskThatFailsAtWriteback(t *testing.T) {
	m := mount(t, `mkdir thin && mount -t tmpfs -o size=26M none thin && truncate -s 24M image &&
		mkfs.ext4 -q -b 4096 image && cp --sparse=never image thin/image && mount -o loop,errors=continue thin/image disk`)
	r := route{transfer{Options: Options{Recursive: true}}, scratch(t), m.path}
	sizes := map[string]int{"large": 3 * mib}
	for i := range 60 {
		sizes[fmt.Sprint(i)] = 30_000
	}
	for name, size := range sizes {
		put(r.from+"/d/"+name, noise(byte(len(name)), size))
		put(r.to+"/d/"+name, []byte("the old, good copy"))
	}
	m.run(`sync -f disk && fstrim disk && ! cat /dev/zero >thin/fill`)
	if summary, err := r.copy("d", ""); err == nil || summary.Cause != causeFull && summary.Cause != causeDisk {
		t.Fatalf("got %v, %+v", err, summary)
	}
	// A few free blocks escape the trim, so a few files may really be stored.
	for name, size := range sizes {
		m.run("dd status=none count=0 iflag=nocache if=disk/d/" + name)
		if must(os.Stat(r.to+"/d/"+name)).Size() == int64(size) {
			wantContent(t, r.to+"/d/"+name, noise(byte(len(name)), size))
		} else {
			wantContent(t, r.to+"/d/"+name, []byte("the old, good copy"))
		}
	}
	// The rerun sees the same page cache, and the check does not.
	m.run(`rm thin/fill`)
	must(r.copy("d", ""))
	m.run(`umount disk && mount -o loop,ro thin/image disk`)
	wantSame(t, r.from+"/d", r.to+"/d")
}

// exFAT ignores case, keeps times to 10 ms, and has no O_TMPFILE, modes or extended attributes.
func TestRealFileSystemThatIgnoresCase(t *testing.T) {
	m := mount(t, `truncate -s 32M image && mkfs.exfat image && loop=$(losetup -f --show image) &&
		{ mount.exfat-fuse $loop disk; mounted=$?; losetup -d $loop; test $mounted = 0; }`)
	r := route{transfer{Options: Options{Recursive: true}, access: Access{Delete: true}}, scratch(t), m.path}
	build(r.from, "t/Name", "t/nAME", "t/Été/a", "t/éTÉ/b", "t/alone", "x/top", "y/TOP")
	for _, r.download = range []bool{false, true} {
		got, err := r.copy("t", "x/top", "y/TOP", "twins")
		if wantError(t, err, "cannot tell its name from"); got.Failed != 3 || got.Cause != causeConflict {
			t.Errorf("%+v", got)
		}
		for name := range describe(r.to + "/twins/t") {
			if info := must(os.Stat(r.from + "/t/" + name)); !info.IsDir() {
				wantContent(t, r.to+"/twins/t/"+name, []byte("t/"+name))
			}
		}
	}

	// A rerun after a failure must find the same place.
	build(r.from, "d/File", "d/broken -> nowhere")
	r.FollowLinks = true
	_, err := r.copy("d", "new")
	wantError(t, err, "broken")
	check(os.Remove(r.from + "/d/broken"))
	if got := must(r.copy("d", "new")); !strings.Contains(fmt.Sprint(got.Notes), "cannot mark it as a copy") { // it keeps no access time either
		t.Errorf("%q", got.Notes)
	}
	wantListing(t, r.to+"/new", "File")

	// The name that the file system reports is the one that was just copied.
	check(os.Rename(r.from+"/d/File", r.from+"/d/file"))
	r.Delete, r.CompareTime = true, true
	for _, r.DryRun = range []bool{true, false} {
		if got := must(r.copy("d/", "new")); got.Deleted != 0 || got.Skipped != 1 {
			t.Errorf("%+v", got)
		}
	}
	wantListing(t, r.to+"/new", "File")
}

func TestCopyKeepsItsPlaceWithoutExtendedAttributes(t *testing.T) {
	r := route{transfer{Options: Options{Recursive: true}}, build(scratch(t), "d/a"), scratch(t)}
	intercept(t, func(call disk.Call) error {
		if strings.HasSuffix(call.Op, "xattr") {
			return syscall.EOPNOTSUPP
		}
		return nil
	})
	for i, name := range []string{"b", "c", "e"} {
		check(os.Chtimes(build(r.from+"/d", name), time.Time{}, time.Unix(int64(i), 0)))
		if got := must(r.copy("d", "new")); len(got.Notes) > 0 {
			t.Errorf("%q", got.Notes)
		}
		wantSame(t, r.from+"/d", r.to+"/new")
	}
	must(route{r.transfer, build(scratch(t), "other/"), r.to}.copy("other", "new"))
	wantListing(t, r.to+"/new", "a b c e other")
}

// Another program has just written the same files, and nothing has flushed them.
func TestIdenticalFilesReachTheDisk(t *testing.T) {
	for _, failing := range []string{"", "/29"} {
		r, files := route{transfer{Options: Options{Recursive: true}}, scratch(t), scratch(t)}, image{}
		for i := range 30 {
			files[fmt.Sprint(i)] = text(fmt.Sprint("file ", i))
		}
		files.store(r.from)
		must(r.copy("", ""))
		m := newModel(r.to, "ext4")
		var sources []string
		for i := range len(files) {
			path := fmt.Sprint(r.to, "/", i)
			f := m.file(inodeOf(path))
			f.stored, f.cache, sources = content{}, must(os.OpenFile(path, os.O_RDWR, 0)), append(sources, fmt.Sprint(i))
			if failing != "" && strings.HasSuffix(path, failing) {
				f.lost[0], f.unreported = true, true
			}
		}
		seam(t, m.intercept)
		got := must(r.copy(append(sources, "")...))
		if left := m.cut(false); !maps.EqualFunc(left, files, content.equal) || (got.Files == 1) != (failing != "") {
			t.Errorf("%+v leaves %v", got, left)
		}
		m.close()
		disk.Seam.Store(nil)
	}
}

func TestTwinsAreCopiedWhereTheyDiffer(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		build(r.from, "t/Name", "t/nAME", "t/name.", "t/\u00e9/a", "t/e\u0301/a")
		must(r.copy("t", ""))
		wantSame(t, r.from, r.to)
	})
}

func TestFullDiskStopsTheTransfer(t *testing.T) {
	r := route{from: build(scratch(t), "a", "b", "c"), to: scratch(t)}
	writes := 0
	intercept(t, func(call disk.Call) error {
		if call.Op != "write" {
			return nil
		}
		writes++
		return syscall.EDQUOT
	})
	got, err := r.copy("a", "b", "c", "")
	if wantError(t, err, "the disk is full"); writes != 1 || got.Cause != causeFull {
		t.Errorf("%d writes, %+v", writes, got)
	}
}
