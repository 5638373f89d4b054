package bulk

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

func TestNoKeyMovesAnothersRoot(t *testing.T) {
	root := build(scratch(t), "v1/www/page", "current -> v1", "next -> v2/www", "later -> v3", "etc/conf")
	check(os.Chmod(root+"/v1/www", 0o750))
	guard := NewGuard([]string{root, root + "/current/www", root + "/next", root + "/later"}, nil)
	x := transfer{root: root, Options: Options{Recursive: true}, access: Access{Guard: guard, Delete: true}}
	before := fmt.Sprint(describe(root))
	for _, upload := range []string{"current -> /etc", "current", "v2 -> /etc", "v2/", "V2/", "v3 -> /etc"} {
		source := build(scratch(t), upload) + "/" + strings.TrimSuffix(strings.Fields(upload)[0], "/")
		_, err := x.run(source, "")
		wantError(t, err, "the server needs that name")
	}
	x.MakePath = true
	_, err := x.run(build(scratch(t), "www -> /etc")+"/www", "v2/")
	wantError(t, err, "the server needs that name")
	if after := fmt.Sprint(describe(root)); after != before {
		t.Errorf("the root changed: %s", after)
	}

	// What lies in the other root is this key's to write, and a missing root its to make.
	x.Delete = true
	must(x.run(build(scratch(t), "v1/www/new", "current -> v1", "v3/")+"/", ""))
	wantListing(t, root, "current later next v1 v1/www v1/www/new v3")
	if mode := must(os.Stat(root + "/v1/www")).Mode().Perm(); mode != 0o750 {
		t.Errorf("the other root's mode became %v", mode)
	}

	// The guard follows the administrator.
	check(os.Remove(root + "/current"))
	build(root, "current -> step", "step -> v1")
	_, err = x.run(build(scratch(t), "step -> /etc")+"/step", "")
	wantError(t, err, "the server needs that name")
}

func TestSecretsAreNeverServedOrReplaced(t *testing.T) {
	// As Kubernetes mounts a secret.
	root := build(scratch(t), "keys/..1/key", "keys/..data -> ..1", "keys/key -> ..data/key", "plain", "alias -> keys/key")
	check(os.Link(root+"/keys/..1/key", root+"/hard"))
	access := Access{Guard: NewGuard([]string{root}, []string{root + "/keys/key", root + "/serve.toml"}), Delete: true}
	down, to := transfer{root: root, download: true, access: access}, scratch(t)
	for _, path := range []string{"keys/key", "keys/..1/key", "alias", "hard", "har*"} {
		got, err := down.run(path, to)
		if wantError(t, err, "key or configuration"); got.Cause != causeDenied {
			t.Errorf("the cause is %s", got.Cause)
		}
	}
	down.Recursive, down.FollowLinks = true, true
	must(down.run("", to))
	wantListing(t, to, "keys keys/..1 keys/..data plain")

	up := transfer{root: root, Options: Options{Recursive: true}, access: access}
	for _, path := range []string{"keys/key", "keys/..1/key", "keys/..data/key", "hard", "serve.toml"} {
		_, err := up.run(to+"/plain", path)
		wantError(t, err, "the server needs that name")
	}
	up.Delete = true
	must(up.run(scratch(t)+"/", ""))
	wantContent(t, root+"/keys/key", []byte("keys/..1/key"))

	check(os.Rename(put(root+"/rotated", []byte("new key")), root+"/keys/..1/key"))
	_, err := down.run("keys/key", to)
	wantError(t, err, "key or configuration")
}

func TestHungDiskHoldsUpNoOtherRoot(t *testing.T) {
	set(t, &descriptors, sync.OnceValue(func() *descriptorPool { return &descriptorPool{free: 8, held: map[string]int{}} }))
	from := scratch(t)
	for i := range 40 {
		build(from, fmt.Sprint(i))
	}
	hung, healthy, stuck, revive := scratch(t), scratch(t), make(chan struct{}, 1), make(chan struct{})
	intercept(t, func(call disk.Call) error {
		if call.Op == "fsync" && strings.HasPrefix(pathOf(call.On), hung) {
			signal(stuck)
			<-revive
		}
		return nil
	})
	var uploads sync.WaitGroup
	for i := range 3 {
		uploads.Go(func() {
			must(transfer{root: build(hung, fmt.Sprint(i, "/")), Options: Options{Recursive: true}}.run(from+"/", fmt.Sprint(i)))
		})
	}
	<-stuck
	must(transfer{root: healthy, Options: Options{Recursive: true}}.run(from+"/", ""))
	wantSame(t, from, healthy)
	if pool := descriptors(); !pool.take(healthy, 2) {
		t.Error("the hung root took the whole pool")
	}
	close(revive)
	uploads.Wait()
}

func TestPanicEndsOneTransferOnly(t *testing.T) {
	for _, op := range []string{"lstat", "tmpfile", "write", "fsync", "link", "read", "readdir"} {
		r := route{transfer{Options: Options{Recursive: true}}, build(scratch(t), "d/small"), build(scratch(t), "d/")}
		put(r.from+"/d/large", noise(1, mib+1))
		var once sync.Once
		intercept(t, func(call disk.Call) error {
			if call.Op == op {
				once.Do(func() { panic("a bug") })
			}
			return nil
		})
		if _, err := r.copy("d", ""); err == nil {
			t.Errorf("a panic in %s went unnoticed", op)
		}
	}
}

// A miser lends up to a limit, and counts what is out.
type miser struct{ limit, out, most atomic.Int64 }

func (m *miser) Borrow(bytes int64) bool {
	out := m.out.Add(bytes)
	if out > m.limit.Load() {
		m.out.Add(-bytes)
		return false
	}
	m.most.Store(max(m.most.Load(), out))
	return true
}

func (m *miser) Return(bytes int64) { m.out.Add(-bytes) }

func TestTransferLivesWithinItsMemory(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		lender := new(miser)
		r.access.Memory = lender
		put(r.from+"/t/f", noise(1, bigSize))
		must(r.copy("t", ""))
		wantSame(t, r.from, r.to)
		if !r.download {
			return
		}
		for i := range 20_000 {
			r.Only = append(r.Only, fmt.Sprint("f/", strings.Repeat("x", 30), i))
		}
		_, err := r.copy("t", "")
		wantError(t, err, "no memory to spare")
		lender.limit.Store(100 * mib)
		_, err = r.copy("t", "")
		if wantError(t, err, "not a directory"); lender.out.Load() != 0 || lender.most.Load() == 0 {
			t.Errorf("%d bytes were borrowed, and %d not returned", lender.most.Load(), lender.out.Load())
		}
	})
}

func TestSlowDiskSlowsTheSender(t *testing.T) {
	r := route{from: scratch(t), to: scratch(t)}
	r.access.Memory = new(miser)
	put(r.from+"/f", noise(1, bigSize))
	var sent, written, ahead atomic.Int64
	intercept(t, func(call disk.Call) error {
		if call.Op == "write" && call.Length == mib {
			tick()
			ahead.Store(max(ahead.Load(), sent.Load()-written.Add(1)))
		} else if call.Op == "read" && strings.HasPrefix(pathOf(call.On), r.from) && sent.Load() < 6 {
			sent.Add(1)
		}
		return nil
	})
	// With no memory to borrow, one frame is being written and the sender holds the next.
	if must(r.copy("f", "")); ahead.Load() > 1 {
		t.Errorf("the sender was %d frames ahead of the disk", ahead.Load())
	}
}

func TestFolderSwappedForALinkLeadsNowhere(t *testing.T) {
	root, untouched := yard(t)
	intercept(t, func(call disk.Call) error {
		if call.Op == "open" && syscall.Rmdir(root+"/t") == nil {
			check(os.Symlink("../outside", root+"/t"))
		}
		return nil
	})
	_, err := transfer{root: root, Options: Options{Recursive: true}}.run(build(scratch(t), "t/secret")+"/t", "")
	untouched()
	wantError(t, err, "cannot write")
}
