package bulk

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

// A Guard keeps the clients of one server from its secrets and from each
// other's roots, where those lie under a root. A secret is never served or
// replaced, under any name. No folder or link on the way to a secret or a root
// is replaced, deleted or given another mode.
//
// It resolves the paths again regularly, since the administrator may change them. If a path's
// disk hangs, its last known state is used, and no transfer waits for it.
type Guard struct {
	mu    sync.Mutex
	ways  []*way
	fence atomic.Pointer[fence]
}

// A way is one guarded path, with the steps by which it last resolved. To trace it is to
// resolve it again.
type way struct {
	path    string
	secret  bool
	steps   atomic.Pointer[[]step]
	tracing chan struct{} // closed when the latest trace has ended
}

// A step is one name that the kernel looks up on a way.
type step struct {
	spot
	id            disk.ID
	exists, final bool
}

// A spot is a name in a folder.
type spot struct {
	folder disk.ID
	name   string
}

// A fence is a snapshot of all that a Guard protects. The nil fence protects nothing.
type fence struct {
	seen    time.Time
	secrets map[disk.ID]bool
	fixed   map[disk.ID]bool // secrets, and every folder and link on a way
	spots   map[spot]bool    // the same by name, since a secret may be replaced by its owner
	missing map[spot]bool    // guarded names that do not exist yet, folded; true if a folder may be made there
}

const (
	tracePatience = 200 * time.Millisecond
	// fenceLife is how long a running transfer goes on with one fence.
	fenceLife = time.Second
	maxLinks  = 40 // as in Linux
)

var (
	errSecret = because(causeDenied, "it is one of the server's key or configuration files")
	errFixed  = because(causeDenied, "the server needs that name for a root, a key or its configuration")
)

// NewGuard guards the roots of all of a server's keys, and its key and configuration files.
func NewGuard(roots, secrets []string) *Guard {
	g := new(Guard)
	for i, path := range append(roots[:len(roots):len(roots)], secrets...) {
		w := &way{path: path, secret: i >= len(roots), tracing: make(chan struct{})}
		w.trace(w.tracing)
		g.ways = append(g.ways, w)
	}
	return g
}

func (w *way) trace(done chan<- struct{}) {
	defer close(done)
	if steps, err := follow(w.path); err == nil || w.steps.Load() == nil {
		w.steps.Store(&steps)
	}
}

// follow resolves path as the kernel does, as far as it exists.
func follow(path string) (steps []step, err error) {
	if !filepath.IsAbs(path) {
		working, err := syscall.Getwd()
		if err != nil {
			return nil, err
		}
		path = working + "/" + path
	}
	at, rest := "/", components(path)
	for links := 0; len(rest) > 0 && links <= maxLinks; {
		name, next := rest[0], filepath.Join(at, rest[0])
		rest = rest[1:]
		folder, err := local.lstat(at)
		if err != nil {
			return steps, err
		}
		info, err := local.lstat(next)
		absent := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
		if err != nil && !absent {
			return steps, err
		}
		steps = append(steps, step{spot{folder.ID(), name}, info.ID(), !absent, len(rest) == 0 && !info.IsLink()})
		if absent {
			break
		}
		if !info.IsLink() {
			at = next
			continue
		}
		target, err := local.readlink(next)
		if err != nil {
			return steps, err
		}
		if links, rest = links+1, append(components(target), rest...); filepath.IsAbs(target) {
			at = "/"
		}
	}
	return steps, nil
}

func components(path string) (names []string) {
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && name != "." {
			names = append(names, name)
		}
	}
	return names
}

// since returns a fence no older than then, taking a new snapshot if need be.
func (g *Guard) since(then time.Time) *fence {
	if g == nil {
		return nil
	}
	if f := g.fence.Load(); f != nil && !f.seen.Before(then) {
		return f
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.fence.Load(); f != nil && !f.seen.Before(then) {
		return f
	}
	f := &fence{time.Now(), map[disk.ID]bool{}, map[disk.ID]bool{}, map[spot]bool{}, map[spot]bool{}}
	g.retrace()
	for _, w := range g.ways {
		for _, s := range *w.steps.Load() {
			f.add(s, w.secret)
		}
	}
	g.fence.Store(f)
	return f
}

// retrace resolves each way again, except those whose previous trace still hangs.
func (g *Guard) retrace() {
	var started []*way
	for _, w := range g.ways {
		select {
		case <-w.tracing:
			w.tracing, started = make(chan struct{}), append(started, w)
			go w.trace(w.tracing)
		default:
		}
	}
	late := time.After(tracePatience)
	for _, w := range started {
		select {
		case <-w.tracing:
		case <-late:
			return
		}
	}
}

func (f *fence) add(s step, secret bool) {
	if !s.exists {
		s.name = fold(s.name)
		folderWillDo, known := f.missing[s.spot]
		f.missing[s.spot] = s.final && !secret && (folderWillDo || !known)
		return
	}
	f.fixed[s.id], f.spots[s.spot] = true, true
	if secret && s.final {
		f.secrets[s.id] = true
	}
}

// hides reports whether the file is a secret. One that has changed since the
// fence was seen may just have become one.
func (g *Guard) hides(info *disk.Info) bool {
	return g != nil && info.IsFile() && g.since(later(info.Changed(), time.Now().Add(-fenceLife))).secrets[info.ID()]
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (g *Guard) recent() *fence {
	if g == nil {
		return nil
	}
	return g.since(time.Now().Add(-fenceLife))
}

// holds reports whether the file at that spot, or with that ID, must not be changed.
func (f *fence) holds(at spot, id disk.ID) bool { return f != nil && (f.fixed[id] || f.spots[at]) }

// forbids reports whether a new file, or a new folder, must not be made at an empty spot.
func (f *fence) forbids(at spot, folder bool) bool {
	if f == nil {
		return false
	}
	if len(f.missing) > 0 {
		if folderWillDo, wanted := f.missing[spot{at.folder, fold(at.name)}]; wanted {
			return !folder || !folderWillDo
		}
	}
	return f.spots[at]
}
