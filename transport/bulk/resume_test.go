package bulk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

const (
	bigSize = 6*mib + 123
	cutAt   = 4*mib + mib/2 // in the fifth frame
)

// interrupted leaves four frames of f in a partial file, beside an older f.
func interrupted(t *testing.T, r route) {
	t.Helper()
	put(r.from+"/f", noise(1, bigSize))
	put(r.to+"/f", []byte("older"))
	if _, err := r.tripped(cutAt, cut).copy("f", ""); err == nil {
		t.Fatal("a cut transfer succeeded")
	}
	if got := must(os.ReadFile(r.to + "/f")); string(got) != "older" {
		t.Fatal("the existing file was touched")
	}
}

func overwrite(path string, at int64, text string) {
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	must(file.WriteAt([]byte(text), at))
	check(file.Close())
}

// tick outlasts the coarsest clock that a kernel stamps files with.
func tick() { time.Sleep(25 * time.Millisecond) }

func TestResume(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(r route)
		resumed   int64
		noted     bool
	}{
		"nothing":             {func(route) {}, 4 * mib, false},
		"source touched":      {func(r route) { check(os.Chtimes(r.from+"/f", time.Time{}, time.Unix(1, 0))) }, 4 * mib, false},
		"source grew":         {func(r route) { overwrite(r.from+"/f", bigSize, "more") }, 4 * mib, false},
		"source shrank":       {func(r route) { check(os.Truncate(r.from+"/f", 2*mib)) }, 2 * mib, false},
		"source now small":    {func(r route) { check(os.Truncate(r.from+"/f", 2)) }, 0, false},
		"source changed late": {func(r route) { overwrite(r.from+"/f", 3*mib+5, "late") }, 3 * mib, false},
		"partial touched":     {func(r route) { check(os.Chmod(working(r.to, "part"), 0o400)) }, 4 * mib, false},
		"partial corrupted":   {func(r route) { overwrite(working(r.to, "part"), mib, "oops") }, mib, true},
		"partial truncated":   {func(r route) { check(os.Truncate(working(r.to, "part"), mib)) }, mib, true},
		"partial removed":     {func(r route) { check(os.Remove(working(r.to, "part"))) }, 0, false},
		"journal removed":     {func(r route) { check(os.Remove(working(r.to, "journal"))) }, 0, false},
		"journal emptied":     {func(r route) { check(os.Truncate(working(r.to, "journal"), 0)) }, 0, true},
		"journal's version":   {func(r route) { overwrite(working(r.to, "journal"), 7, "\x03") }, 0, true},
		"journal's offset":    {func(r route) { overwrite(working(r.to, "journal"), 41, "\x50") }, 0, true},
		"source changed behind its time": {func(r route) {
			was := must(os.Stat(r.from + "/f")).ModTime()
			overwrite(r.from+"/f", 10, "changed")
			check(os.Chtimes(r.from+"/f", time.Time{}, was))
		}, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := route{from: scratch(t), to: scratch(t)}
			r.download = len(name)%2 == 0
			interrupted(t, r)
			tick()
			c.meanwhile(r)
			got := must(r.copy("f", ""))
			wantSame(t, r.from, r.to)
			if got.BytesResumed != c.resumed || got.Bytes+got.BytesResumed != must(os.Stat(r.from+"/f")).Size() || len(got.Notes) > 0 != c.noted {
				t.Errorf("%+v", got)
			}
		})
	}
}

func TestCutsAtRandomNeverShowHalfAFile(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		random := rand.New(rand.NewPCG(1, 2))
		for i := range 30 {
			put(fmt.Sprint(r.from, "/tree/", i%3, "/", i), noise(byte(i), random.IntN(4<<(i%21))))
		}
		put(r.from+"/tree/big", noise(99, bigSize))
		want := describe(r.from + "/tree")
		for range 8 {
			_, _ = r.tripped(random.IntN(3*mib), cut).copy("tree", "copy")
			for name, got := range describe(r.to + "/copy") {
				if got[0] == '-' && want[name] != "" && got != want[name] {
					t.Fatalf("%s is %s, want %s", name, got, want[name])
				}
			}
		}
		must(r.copy("tree", "copy"))
		wantSame(t, r.from+"/tree", r.to+"/copy")
	})
}

func TestLedgerNoticesATouchedCopy(t *testing.T) {
	r := route{from: onDisk(t), to: scratch(t)}
	put(r.from+"/a", noise(1, 100_000))
	put(r.from+"/b", noise(2, 100_000))
	put(r.from+"/c", noise(3, bigSize))
	tick()
	_, _ = r.tripped(cutAt, cut).copy("a", "b", "c", "")
	if working(r.to, "done") == "" {
		t.Fatal("no ledger")
	}
	tick()
	overwrite(r.to+"/b", 5, "rot")
	check(os.Chtimes(r.to+"/b", time.Time{}, must(os.Stat(r.from+"/b")).ModTime()))
	if got := must(r.copy("a", "b", "c", "")); got.Skipped != 1 || got.Files != 2 {
		t.Errorf("%+v", got)
	}
	wantSame(t, r.from, r.to)
}

// The first transfer stands still in mid-file, as the session of a dead client
// does, for as long as the second runs; then it wakes and must do no harm.
func TestNewerWriterTakesOver(t *testing.T) {
	for _, source := range []string{"f", "other"} {
		bothWays(t, func(t *testing.T, r route) {
			put(r.from+"/f", noise(1, bigSize))
			put(r.from+"/other", noise(2, bigSize))
			var second Summary
			_, err := r.tripped(cutAt, func(net.Conn) {
				for working(r.to, "part") == "" || must(os.Stat(working(r.to, "part"))).Size() < 4*mib {
					time.Sleep(time.Millisecond)
				}
				second = must(r.copy(source, "dest"))
			}).copy("f", "dest")
			wantError(t, err, "a newer transfer is writing")
			wantListing(t, r.to, "dest")
			wantSame(t, r.from+"/"+source, r.to+"/dest")
			if (second.BytesResumed == 4*mib) != (source == "f") {
				t.Errorf("from %s, resumed %d", source, second.BytesResumed)
			}
		})
	}
}

// Here the first transfer wakes while the second's partial file is still there.
func TestOlderWriterLeavesTheNewerOnesPartialFileAlone(t *testing.T) {
	r := route{from: scratch(t), to: scratch(t)}
	put(r.from+"/f", noise(1, bigSize))
	_, err := r.tripped(cutAt, func(net.Conn) {
		for working(r.to, "part") == "" || must(os.Stat(working(r.to, "part"))).Size() < 4*mib {
			time.Sleep(time.Millisecond)
		}
		_, _ = r.tripped(mib+mib/2, cut).copy("f", "dest")
	}).copy("f", "dest")
	wantError(t, err, "a newer transfer is writing")
	must(r.copy("f", "dest"))
	wantSame(t, r.from+"/f", r.to+"/dest")
}

func TestRacingWritersLeaveOneWholeFile(t *testing.T) {
	for _, size := range []int{1000, 3 * mib} {
		r := route{from: scratch(t), to: scratch(t)}
		var writers sync.WaitGroup
		failures := make([]error, 4)
		for i := range failures {
			put(fmt.Sprint(r.from, "/", i), noise(byte(i), size))
			writers.Go(func() { _, failures[i] = r.copy(fmt.Sprint(i), "dest") })
		}
		writers.Wait()
		wantListing(t, r.to, "dest")
		won := false
		for i, err := range failures {
			won = won || err == nil && describe(r.from)[fmt.Sprint(i)] == describe(r.to)["dest"]
		}
		if !won {
			t.Errorf("the file is from no writer that succeeded: %v", failures)
		}
	}
}

// The temporary names of small files were once shared, so this is run with and without O_TMPFILE.
func TestUploadsOfOneSmallFileNeverFailEachOther(t *testing.T) {
	for _, refused := range []string{"", "tmpfile"} {
		r := route{from: scratch(t), to: build(scratch(t), "dest")}
		build(r.from, "first", "second")
		// The second upload runs whole while the first is about to rename its file.
		var overtaken atomic.Bool
		intercept(t, func(call disk.Call) error {
			if call.Op == refused {
				return syscall.EOPNOTSUPP
			}
			if call.Op == "rename" && overtaken.CompareAndSwap(false, true) {
				if _, err := r.copy("second", "dest"); err != nil {
					t.Error(err)
				}
			}
			return nil
		})
		must(r.copy("first", "dest"))
		wantListing(t, r.to, "dest")
		if got := string(must(os.ReadFile(r.to + "/dest"))); got != "first" && got != "second" || !overtaken.Load() {
			t.Errorf("the file holds %q", got)
		}

		var writers sync.WaitGroup
		for i := range 4 {
			put(fmt.Sprint(r.from, "/", i), noise(byte(i), 100+i))
			writers.Go(func() {
				for range 15 {
					if _, err := r.copy(fmt.Sprint(i), "dest"); err != nil {
						t.Error(err)
					}
				}
			})
		}
		writers.Wait()
		wantListing(t, r.to, "dest")
	}
}

func TestResumeReadsOnlyWhatNoFlushConfirmed(t *testing.T) {
	set(t, &disk.FlushEvery, mib)
	r := route{from: onDisk(t), to: scratch(t)}
	put(r.from+"/f", noise(1, bigSize))
	tick()
	_, _ = r.tripped(cutAt, cut).copy("f", "")
	var source, partial atomic.Int64
	intercept(t, func(call disk.Call) error {
		if path := pathOf(call.On); call.Op == "read" && path == r.from+"/f" {
			source.Add(1)
		} else if call.Op == "read" && strings.HasSuffix(path, ".part") {
			partial.Add(1)
		}
		return nil
	})
	// The source's last three frames remain. The journal lags the flushes by two at most, of four reads each.
	if got := must(r.copy("f", "")); got.BytesResumed != 4*mib || source.Load() != 3 || partial.Load() > 8 {
		t.Errorf("resumed %d bytes with %d reads of the source and %d of the partial file", got.BytesResumed, source.Load(), partial.Load())
	}
	wantSame(t, r.from, r.to)
}

// testdata/v1 is what the first release left of an interrupted upload of that file.
func TestResumesFromTheFirstReleasesJournal(t *testing.T) {
	r := route{from: scratch(t), to: scratch(t)}
	for _, suffix := range []string{"part", "journal"} {
		put(r.to+"/.byteclock-b3b2b50bf19ad7d533c155909ff3ba9a."+suffix, must(os.ReadFile("testdata/v1/f."+suffix)))
	}
	put(r.from+"/f", append(bytes.Repeat([]byte("released"), 512), make([]byte, 2*mib)...))
	if got := must(r.copy("f", "")); got.BytesResumed != 4096 || len(got.Notes) > 0 {
		t.Errorf("%+v", got)
	}
	wantSame(t, r.from, r.to)
}

func TestCancelling(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		put(r.from+"/f", noise(1, 2*bigSize))
		stopped := r
		var cancel func()
		stopped.ctx, cancel = context.WithCancel(t.Context())
		if _, err := stopped.tripped(cutAt, func(net.Conn) { cancel(); tick() }).copy("f", ""); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		if got := must(r.copy("f", "")); got.BytesResumed == 0 {
			t.Errorf("%+v", got)
		}
		wantSame(t, r.from, r.to)
	})
}
