package bulk

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

const mib = 1 << 20

func TestMain(m *testing.M) {
	slowStripedTask = 0 // so that striped transfers always work on several files at once
	// Each collection empties the pools of large buffers, which are slow to make under the race detector.
	debug.SetGCPercent(400)
	goleak.VerifyTestMain(m)
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// scratch prefers memory: flushing a real disk would make these tests wait
// for every other program's writes.
func scratch(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "byteclock-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() {
		_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, _ error) error {
			if entry.IsDir() {
				_ = os.Chmod(path, 0o700)
			}
			return nil
		})
		check(os.RemoveAll(dir))
	})
	return dir
}

// noise repeats a random run whose length fits no page or frame.
func noise(seed byte, size int) []byte {
	run := make([]byte, min(size, 10007)+1)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(run)
	return bytes.Repeat(run, size/len(run)+1)[:size]
}

func put(path string, data []byte) string {
	check(os.MkdirAll(filepath.Dir(path), 0o755))
	check(os.WriteFile(path, data, 0o644))
	return path
}

// build makes folders ("a/"), links ("a -> b") and files that hold their name.
func build(dir string, names ...string) string {
	for _, name := range names {
		name, target, link := strings.Cut(name, " -> ")
		check(os.MkdirAll(filepath.Dir(dir+"/"+name), 0o755))
		if link {
			check(os.Symlink(target, dir+"/"+name))
		} else if !strings.HasSuffix(name, "/") {
			put(dir+"/"+name, []byte(name))
		}
	}
	return dir
}

// describe gives everything that a copy must keep, by name.
func describe(dir string) map[string]string {
	found := map[string]string{}
	check(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == dir && entry.IsDir() {
			return err
		}
		info := must(entry.Info())
		text := fmt.Sprint(info.Mode(), info.ModTime().UnixNano())
		if info.Mode().IsRegular() {
			text += fmt.Sprint(" ", info.Size(), xxh3.Hash(must(os.ReadFile(path))))
		} else if info.Mode().Type() == fs.ModeSymlink {
			text += must(os.Readlink(path))
		}
		found[must(filepath.Rel(dir, path))] = text
		return nil
	}))
	return found
}

func listing(dir string) string { return strings.Join(slices.Sorted(maps.Keys(describe(dir))), " ") }

func wantListing(t *testing.T, dir, want string) {
	t.Helper()
	if got := listing(dir); got != want {
		t.Fatalf("found %q, want %q", got, want)
	}
}

func wantSame(t testing.TB, original, copied string) {
	t.Helper()
	if want, got := describe(original), describe(copied); !maps.Equal(want, got) {
		t.Fatalf("the copy differs:\n got %q\nwant %q", got, want)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

// working returns the working file in dir that has the suffix.
func working(dir, suffix string) string {
	for _, entry := range must(os.ReadDir(dir)) {
		if disk.Reserved(entry.Name()) && strings.HasSuffix(entry.Name(), suffix) {
			return filepath.Join(dir, entry.Name())
		}
	}
	return ""
}

func socketPair() (a, b *net.UnixConn) {
	fds := must(syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
	conn := func(fd int) *net.UnixConn {
		file := os.NewFile(uintptr(fd), "socket")
		defer func() { check(file.Close()) }()
		unix, _ := must(net.FileConn(file)).(*net.UnixConn)
		return unix
	}
	return conn(fds[0]), conn(fds[1])
}

// A tripwire calls trip once, when that many bytes of the stream have been written.
type tripwire struct {
	*net.UnixConn
	*fuse
	left int // of the stripe in hand
}

// A fuse is shared by a stream's lanes. If it is to trip, they write their stripes in turn.
type fuse struct {
	after   int
	trip    func(net.Conn)
	striped bool
	turn    atomic.Uint64
}

func (w *tripwire) Write(data []byte) (n int, err error) {
	if w.trip == nil {
		return w.UnixConn.Write(data)
	}
	if w.striped {
		if w.left == 0 {
			for w.turn.Load() != binary.BigEndian.Uint64(data) {
				time.Sleep(50 * time.Microsecond)
			}
			w.left = len(data) + int(binary.BigEndian.Uint32(data[20:]))
		}
		defer func() {
			if w.left -= n; w.left == 0 || err != nil {
				w.turn.Add(1)
			}
		}()
	}
	after := w.after
	if w.after -= len(data); after < 0 || len(data) <= after {
		return w.UnixConn.Write(data)
	}
	n, _ = w.UnixConn.Write(data[:after])
	w.trip(w.UnixConn)
	rest, err := w.UnixConn.Write(data[n:])
	return n + rest, err
}

func cut(conn net.Conn) { _ = conn.Close() }

func cutAll(conns []net.Conn) {
	for _, conn := range conns {
		cut(conn)
	}
}

// A transfer is a client and a server. trip, if set, fires on the sender's
// side after that many bytes.
type transfer struct {
	root     string
	download bool
	Options
	noRead, noWrite bool
	access          Access // but for its Root, Read and Write
	lanes           int    // more than one stripes the transfer
	after           int
	trip            func(net.Conn)
	ctx             context.Context //nolint:containedctx // an argument of run
}

func (x transfer) run(paths ...string) (Summary, error) {
	forClient, forServer, call := &fuse{after: x.after, trip: x.trip, striped: x.lanes > 1}, new(fuse), Upload
	if x.download {
		forClient, forServer, call = forServer, forClient, Download
	}
	var clients, servers []net.Conn
	for range max(x.lanes, 1) {
		clientEnd, serverEnd := socketPair()
		clients, servers = append(clients, &tripwire{UnixConn: clientEnd, fuse: forClient}), append(servers, &tripwire{UnixConn: serverEnd, fuse: forServer})
	}
	slices.Reverse(servers)
	client, server := Striped(clients[0], clients[1:]...), Striped(servers[0], servers[1:]...)
	root := must(os.OpenRoot(x.root))
	x.access.Root, x.access.Read, x.access.Write = root, !x.noRead, !x.noWrite
	served := make(chan struct{})
	go func() {
		defer close(served)
		_, _ = Serve(context.Background(), server, x.access)
		cutAll(servers)
		check(root.Close())
	}()
	if x.ctx == nil {
		x.ctx = context.Background()
	}
	summary, err := call(x.ctx, client, paths[:len(paths)-1], paths[len(paths)-1], x.Options)
	cutAll(clients)
	<-served
	return summary, err
}

// A route copies from one folder to another, with the server at either end.
type route struct {
	transfer
	from, to string
}

func (r route) copy(paths ...string) (Summary, error) {
	paths = slices.Clone(paths)
	last := len(paths) - 1
	if r.download {
		r.root, paths[last] = r.from, r.to+"/"+paths[last]
	} else {
		r.root = r.to
		for i := range last {
			paths[i] = r.from + "/" + paths[i]
		}
	}
	return r.run(paths...)
}

func (r route) tripped(after int, trip func(net.Conn)) route {
	r.after, r.trip = after, trip
	return r
}

// bothWays runs a test with the server at either end, and once more in stripes.
func bothWays(t *testing.T, test func(t *testing.T, r route)) {
	for name, x := range map[string]transfer{"upload": {}, "download": {download: true}, "striped": {download: len(t.Name())%2 == 0, lanes: 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			x.Recursive = true
			test(t, route{x, scratch(t), scratch(t)})
		})
	}
}

// onDisk returns a folder on a journaled disk, where a file's times can be trusted.
func onDisk(t *testing.T) string {
	dir, err := os.MkdirTemp("/var/tmp", "byteclock-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { check(os.RemoveAll(dir)) })
	var about unix.Statfs_t
	if check(unix.Statfs(dir, &about)); !slices.Contains([]int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC}, about.Type) {
		return mount(t, `truncate -s 200M image && mkfs.ext4 -q image && mount -o loop image disk`).path
	}
	return dir
}

// A mounted file system lives in a shell's own mount namespace, and ends with it.
type mounted struct {
	t    *testing.T
	path string // of the folder "disk", from outside
	in   io.Writer
	out  *bufio.Scanner
}

func mount(t *testing.T, script string) *mounted {
	if os.Geteuid() != 0 {
		testbed.Missing(t, "mounting a file system takes root")
	}
	dir := build(scratch(t), "disk/")
	shell := exec.Command(testbed.Tool(t, "unshare"), "--mount", "sh")
	shell.Dir, shell.Env = dir, append(os.Environ(), "PATH=/usr/sbin:/sbin:"+os.Getenv("PATH"))
	in := must(shell.StdinPipe())
	m := &mounted{t: t, in: in, out: bufio.NewScanner(must(shell.StdoutPipe()))}
	check(shell.Start())
	t.Cleanup(func() {
		fmt.Fprintln(in, "umount -l disk; exit")
		_ = shell.Wait()
	})
	m.path = fmt.Sprintf("/proc/%d/root%s/disk", shell.Process.Pid, dir)
	m.run(script)
	return m
}

func (m *mounted) run(script string) {
	m.t.Helper()
	fmt.Fprintf(m.in, "{ %s\n} 2>&1 </dev/null; echo status $?\n", script)
	var said []string
	for m.out.Scan() && !strings.HasPrefix(m.out.Text(), "status ") {
		said = append(said, m.out.Text())
	}
	if m.out.Text() != "status 0" {
		m.t.Fatalf("%s: %s: %q", script, m.out.Text(), said)
	}
}

func intercept(t *testing.T, fault func(disk.Call) error) {
	seam(t, func(call disk.Call) (func(), error) { return nil, fault(call) })
}

// seam puts a test between every transfer and the disk. The test cannot be parallel.
func seam(t *testing.T, interceptor disk.Interceptor) {
	disk.Seam.Store(&interceptor)
	t.Cleanup(func() { disk.Seam.Store(nil) })
}

func pathOf(file disk.File) string {
	path, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", file))
	return path
}

// countReads counts the calls that read a file whose path ends in suffix.
func countReads(t *testing.T, suffix string) *atomic.Int64 {
	reads := new(atomic.Int64)
	intercept(t, func(call disk.Call) error {
		if call.Op == "read" && strings.HasSuffix(pathOf(call.On), suffix) {
			reads.Add(1)
		}
		return nil
	})
	return reads
}

func set[T any](t *testing.T, variable *T, value T) {
	was := *variable
	*variable = value
	t.Cleanup(func() { *variable = was })
}

func wantContent(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s holds %d bytes, %.20q, not the %d of %.20q (%v)", path, len(got), got, len(want), want, err)
	}
}
