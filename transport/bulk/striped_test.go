package bulk

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

func TestResumesWithAnyNumberOfLanes(t *testing.T) {
	const size = 30*mib + 123
	r := route{from: scratch(t), to: scratch(t)}
	put(r.from+"/f", noise(1, size))
	var kept int64
	for _, r.lanes = range []int{4, 1, 3} {
		r.download = !r.download
		got, err := r.tripped(9*mib+mib/2, cut).copy("f", "")
		if _, absent := os.Stat(r.to + "/f"); err == nil || absent == nil || got.BytesResumed < kept {
			t.Fatalf("%d lanes, cut after %d bytes were kept: %v, %+v", r.lanes, kept, err, got)
		}
		kept = got.BytesResumed + mib
	}
	r.lanes = 2
	if got := must(r.copy("f", "")); got.BytesResumed < kept || got.Bytes+got.BytesResumed != size {
		t.Errorf("%+v", got)
	}
	wantSame(t, r.from, r.to)
}

func TestStripedSourceThatChanges(t *testing.T) {
	r := route{transfer{lanes: 3}, onDisk(t), build(scratch(t), "f")}
	source := put(r.from+"/f", noise(1, 20*mib))
	tick()
	got, err := r.tripped(2*mib, func(net.Conn) { overwrite(source, 5, "changed") }).copy("f", "")
	if wantContent(t, r.to+"/f", []byte("f")); got.Cause != causeChanged {
		t.Errorf("%v, %+v", err, got)
	}
}

func TestStripedStreams(t *testing.T) {
	r, data := route{transfer{lanes: 3}, scratch(t), scratch(t)}, noise(1, 5*mib+7)
	var sums []string
	r.Summed = func(path string, sum [sha256.Size]byte) { sums = append(sums, fmt.Sprintf("%s %x", path, sum)) }
	r.root, r.Input = r.to, bytes.NewReader(data)
	must(r.run("-", "f"))
	var out bytes.Buffer
	must(transfer{root: r.to, download: true, lanes: 2, Options: Options{Output: &out}}.run("f", ""))
	if !bytes.Equal(out.Bytes(), data) || !slices.Equal(sums, []string{fmt.Sprintf("f %x", sha256.Sum256(data))}) {
		t.Errorf("%d bytes came back, and the sums are %q", out.Len(), sums)
	}
}

// A meeting holds calls of one kind until so many are under way at once. It
// gives up on each after a while, so that work which is not concurrent ends too.
type meeting struct {
	size    int32
	waiting atomic.Int32
	once    sync.Once
	met     chan struct{}
}

func newMeeting(size int32) *meeting { return &meeting{size: size, met: make(chan struct{})} }

func (m *meeting) attend() {
	if m.waiting.Add(1) >= m.size {
		m.once.Do(func() { close(m.met) })
	}
	defer m.waiting.Add(-1)
	select {
	case <-m.met:
	case <-time.After(20 * time.Millisecond):
	}
}

func wantMet(t *testing.T, meetings map[string]*meeting) {
	t.Helper()
	for calls, m := range meetings {
		select {
		case <-m.met:
		default:
			t.Errorf("%s: never %d at once", calls, m.size)
		}
	}
}

// Each lane has its own read and its own write of the one file under way.
func TestLanesShareTheDiskCalls(t *testing.T) {
	r := route{transfer{lanes: 4}, scratch(t), scratch(t)}
	put(r.from+"/f", noise(1, 32*mib))
	meetings := map[string]*meeting{"read": newMeeting(4), "write": newMeeting(4)}
	intercept(t, func(call disk.Call) error {
		if m := meetings[call.Op]; m != nil && !strings.HasSuffix(pathOf(call.On), "journal") {
			m.attend()
		}
		return nil
	})
	must(r.copy("f", ""))
	wantSame(t, r.from, r.to)
	wantMet(t, meetings)
}

// One of several writes at once fails. The journal must claim nothing beyond it.
func TestStripedWriteThatFails(t *testing.T) {
	r := route{transfer{lanes: 4}, scratch(t), scratch(t)}
	put(r.from+"/f", noise(1, 12*mib))
	for at := int64(1); at <= 4; at++ {
		intercept(t, func(call disk.Call) error {
			if call.Op == "write" && call.Length == mib && call.Offset == 0 {
				time.Sleep(50 * time.Millisecond) // so that the next pieces make one batch
			} else if call.Op == "write" && call.Length == mib && call.Offset == at*mib {
				return syscall.EIO
			}
			return nil
		})
		_, err := r.copy("f", "")
		wantError(t, err, "input/output error")
		disk.Seam.Store(nil)
		if got := must(r.copy("f", "")); got.BytesResumed > at*mib || len(got.Notes) > 0 {
			t.Errorf("after a failure at %d MiB: %+v", at, got)
		}
		wantSame(t, r.from, r.to)
		check(os.Remove(r.to + "/f"))
	}
}

// One session on a slow disk has several files in hand at every stage.
func TestSlowDiskServesSeveralFilesAtOnce(t *testing.T) {
	r := route{transfer{Options: Options{Recursive: true}}, scratch(t), scratch(t)}
	for i := range 60 {
		put(fmt.Sprint(r.from, "/d/", i), noise(byte(i), 1000))
	}
	for _, stages := range [][]string{{"source read", "copy tmpfile", "copy link"}, {"copy lstat", "copy read", "source read"}} {
		meetings := map[string]*meeting{}
		for _, stage := range stages {
			meetings[stage] = newMeeting(8)
		}
		intercept(t, func(call disk.Call) error {
			side := map[bool]string{true: "source ", false: "copy "}[strings.HasPrefix(pathOf(call.On), r.from)]
			if m := meetings[side+call.Op]; m != nil {
				time.Sleep(time.Millisecond)
				m.attend()
			}
			return nil
		})
		set(t, &batchWait, time.Hour)
		must(r.copy("d", ""))
		wantSame(t, r.from, r.to)
		wantMet(t, meetings)
	}
}

// BenchmarkSlowDisk copies small files where each call that would go to a file server takes a millisecond.
func BenchmarkSlowDisk(b *testing.B) {
	const files = 400
	from := scratch(b)
	for i := range files {
		put(fmt.Sprint(from, "/d/", i/100, "/", i), noise(byte(i), 4000))
	}
	var remote disk.Interceptor = func(call disk.Call) (func(), error) {
		switch call.Op {
		case "statfs", "tmpfile":
			return nil, syscall.EOPNOTSUPP
		case "open", "create", "read", "write", "close", "fsync", "chmod", "utimes", "rename", "mkdir", "readdir", "lock":
			time.Sleep(time.Millisecond)
		}
		return nil, nil
	}
	disk.Seam.Store(&remote)
	defer disk.Seam.Store(nil)
	defer func(was time.Duration) { slowTask = was }(slowTask)
	for name, slow := range map[string]time.Duration{"several": slowTask, "one": time.Hour} {
		b.Run(name, func(b *testing.B) {
			for slowTask = slow; b.Loop(); {
				must(route{transfer{Options: Options{Recursive: true}}, from, scratch(b)}.copy("d", ""))
			}
			b.ReportMetric(float64(files*b.N)/b.Elapsed().Seconds(), "files/s")
		})
	}
}
