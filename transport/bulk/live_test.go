package bulk

import (
	"bytes"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Sources that change under a transfer.

func TestOnlyAChangeOfContentMatters(t *testing.T) {
	for name, c := range map[string]struct {
		change func(path string)
		fails  bool
		kept   int64
	}{
		"chmod":     {change: func(path string) { check(os.Chmod(path, 0o600)) }},
		"touch":     {change: func(path string) { check(os.Chtimes(path, time.Time{}, time.Unix(1, 0))) }},
		"rename":    {change: func(path string) { check(os.Rename(path, path+".1")) }},
		"remove":    {change: func(path string) { check(os.Remove(path)) }},
		"append":    {change: func(path string) { overwrite(path, bigSize, "more") }},
		"overwrite": {func(path string) { overwrite(path, 2*mib+1, "changed") }, true, 2 * mib},
		"truncate":  {func(path string) { check(os.Truncate(path, 2*mib)) }, true, 2 * mib},
		"overwrite and append": {func(path string) {
			overwrite(path, 2*mib+1, "changed")
			overwrite(path, bigSize, "more")
		}, true, 2 * mib},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := route{from: onDisk(t), to: build(scratch(t), "f")}
			r.download = len(name)%2 == 0
			source := put(build(r.from, "g")+"/f", noise(1, bigSize))
			tick()
			got, err := r.tripped(3*mib+mib/2, func(net.Conn) { c.change(source) }).copy("f", "g", "")
			if wantContent(t, r.to+"/g", []byte("g")); !c.fails {
				check(err)
				wantContent(t, r.to+"/f", noise(1, bigSize))
				return
			}
			wantError(t, err, "changed while")
			wantContent(t, r.to+"/f", []byte("f"))
			if again := must(r.copy("f", "g", "")); got.Cause != causeChanged || again.BytesResumed != c.kept {
				t.Errorf("%+v, then %+v", got, again)
			}
			wantSame(t, r.from, r.to)
		})
	}
}

// mapped returns a file's pages. Once they are dirty, stores leave its times alone.
func mapped(path string, size int) (pages []byte, unmap func()) {
	file := must(os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644))
	defer file.Close()
	if must(file.Stat()).Size() == 0 {
		check(file.Truncate(int64(size)))
	}
	pages = must(unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE))
	return pages, func() { check(unix.Munmap(pages)) }
}

func TestSourceWrittenThroughAMapping(t *testing.T) {
	for name, place := range map[string]func(*testing.T) string{"disk": onDisk, "memory": func(t *testing.T) string { return scratch(t) }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := route{from: place(t), to: scratch(t)}
			pages, unmap := mapped(r.from+"/f", 3*mib)
			defer unmap()
			done, unmapDone := mapped(r.from+"/done", 200_000)
			defer unmapDone()
			fill := func(c byte) {
				copy(pages, bytes.Repeat([]byte{c}, len(pages)))
				copy(done, pages)
			}
			fill('A')
			tick()
			_, err := r.tripped(mib+mib/2, func(net.Conn) { fill('B') }).copy("f", "")
			wantError(t, err, "changed while")

			_, _ = r.tripped(2*mib+mib/2, cut).copy("done", "f", "")
			fill('C')
			must(r.copy("done", "f", ""))
			wantSame(t, r.from, r.to)
		})
	}
}

// On tmpfs, not even the first store to a page that has been read shows in the file's times.
func TestMappingThatComesAndGoes(t *testing.T) {
	for _, size := range []int{3 * mib, 40 * mib} {
		r := route{from: scratch(t), to: scratch(t)}
		check(os.Truncate(put(r.from+"/f", noise(1, 3*mib)), int64(size)))
		_, err := r.tripped(mib+mib/2, func(net.Conn) {
			pages, unmap := mapped(r.from+"/f", 3*mib)
			pages[0]++
			pages[len(pages)-1]++
			unmap()
		}).copy("f", "")
		wantError(t, err, "changed while")
	}
}

func TestGrownFileSendsOnlyItsTail(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		for _, size := range []int{100_000, 3*mib + 17} {
			data := noise(1, size+5000)
			put(r.from+"/log", data)
			put(r.to+"/log", data[:size])
			if got := must(r.copy("log", "")); got.Bytes > 5000+4096 || got.Bytes+got.BytesResumed != int64(len(data)) {
				t.Errorf("%+v", got)
			}
			wantSame(t, r.from, r.to)

			data[size-5000]++
			put(r.to+"/log", data[:size])
			if got := must(r.copy("log", "")); got.BytesResumed != int64(size/(2*mib)*2*mib) {
				t.Errorf("with another ending: %+v", got)
			}
			wantSame(t, r.from, r.to)
		}
	})
}

func TestVanishedFileIsTheMildestCause(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		for others, want := range map[string]string{"g": causeVanished, "missing": causeNotFound} {
			put(build(r.from, "g")+"/f", noise(byte(len(others)), largestAhead+mib)) // nothing is read ahead of it
			gone := put(r.from+"/gone", []byte("soon"))
			got, err := r.tripped(mib/2, func(net.Conn) { check(os.Remove(gone)) }).copy("f", "gone", others, "")
			if wantError(t, err, "no such file"); got.Cause != want {
				t.Errorf("got %s, want %s", got.Cause, want)
			}
		}
	})
}
