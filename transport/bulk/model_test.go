package bulk

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

// A content is a file's size and those of its pages that are not all zeros, or a link's target.
type content struct {
	size   int64
	pages  map[int64]string
	target string
}

func (c content) equal(other content) bool {
	return c.size == other.size && c.target == other.target && maps.Equal(c.pages, other.pages)
}

func load(path string) content {
	fd := must(unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0))
	defer unix.Close(fd)
	c := content{size: must(unix.Seek(fd, 0, unix.SEEK_END)), pages: map[int64]string{}}
	var page [digest.Page]byte
	for at, err := unix.Seek(fd, 0, unix.SEEK_DATA); err == nil; at, err = unix.Seek(fd, at+digest.Page, unix.SEEK_DATA) {
		if text := strings.TrimRight(string(page[:must(unix.Pread(fd, page[:], at))]), "\x00"); text != "" {
			c.pages[at] = text
		}
	}
	return c
}

// An image is a tree's files and links, by path.
type image map[string]content

func (i image) store(dir string) {
	for path, c := range i {
		if c.target != "" {
			build(dir, path+" -> "+c.target)
			continue
		}
		check(os.Truncate(put(dir+"/"+path, nil), c.size))
		for at, text := range c.pages {
			overwrite(dir+"/"+path, at, text)
		}
	}
}

// A model is a disk under a folder, which stands for its page cache. As in Linux,
// a page whose writing fails stays in the cache as if it were stored, and the
// error is reported once.
type model struct {
	top string
	// system is "ext4"; "nfs", with neither syncfs nor O_TMPFILE; or "fuse", which also stores only on close.
	system string
	// fault says how a call is to fail, if it is. It runs before every call.
	fault func(disk.Call) error

	mu      sync.Mutex
	files   map[uint64]*modelFile
	folders map[uint64][]modelName
}

type modelFile struct {
	stored      content
	cache       *os.File // once it has been written
	dirty, lost map[int64]bool
	unreported  bool
}

type modelName struct {
	name, target string
	inode        uint64
	folder       bool
}

// errSilent is a failure of the disk that the call itself does not report.
var errSilent = errors.New("a silent failure")

func inodeOf(path string) uint64 {
	var info unix.Stat_t
	check(unix.Stat(path, &info))
	return info.Ino
}

func namesIn(dir string) (names []modelName) {
	for _, entry := range must(os.ReadDir(dir)) {
		var info unix.Stat_t
		check(unix.Lstat(dir+"/"+entry.Name(), &info))
		target, _ := os.Readlink(dir + "/" + entry.Name())
		names = append(names, modelName{entry.Name(), target, info.Ino, entry.IsDir()})
	}
	return names
}

// newModel takes all that the folder holds to be stored.
func newModel(top, system string) *model {
	m := &model{top: top, system: system, files: map[uint64]*modelFile{}, folders: map[uint64][]modelName{}}
	m.storeNames(top, func(path string, inode uint64) { m.file(inode).stored = load(path) })
	return m
}

func (m *model) close() {
	for _, f := range m.files {
		_ = f.cache.Close()
	}
}

func (m *model) storeNames(dir string, visit func(path string, inode uint64)) {
	names := namesIn(dir)
	m.folders[inodeOf(dir)] = names
	for _, n := range names {
		if n.folder {
			m.storeNames(dir+"/"+n.name, visit)
		} else if n.target == "" {
			visit(dir+"/"+n.name, n.inode)
		}
	}
}

func (m *model) file(inode uint64) *modelFile {
	if m.files[inode] == nil {
		m.files[inode] = &modelFile{dirty: map[int64]bool{}, lost: map[int64]bool{}}
	}
	return m.files[inode]
}

func (f *modelFile) path() string { return fmt.Sprint("/proc/self/fd/", f.cache.Fd()) }

func (f *modelFile) flush(fault error) {
	if fault != nil && len(f.dirty) > 0 {
		maps.Copy(f.lost, f.dirty)
		f.unreported = true
	}
	if clear(f.dirty); f.cache != nil {
		f.stored = load(f.path())
		maps.DeleteFunc(f.stored.pages, func(at int64, _ string) bool { return f.lost[at] })
	}
}

func (f *modelFile) report(fault error) error {
	if f.unreported && fault == nil {
		fault = syscall.EIO
	}
	f.unreported = false
	return fault
}

func (m *model) intercept(call disk.Call) (done func(), fault error) {
	m.mu.Lock()
	if m.fault != nil {
		fault = m.fault(call)
	}
	after := func() {}
	modelled := slices.Contains(strings.Fields("statfs tmpfile write truncate fsync fdatasync syncfs writeback close dropcache"), call.Op)
	if modelled && !errors.Is(fault, syscall.EINTR) && !errors.Is(fault, syscall.EAGAIN) && strings.HasPrefix(pathOf(call.On), m.top) {
		fault = m.apply(call, fault, &after)
	}
	if errors.Is(fault, errSilent) {
		fault = nil
	}
	return func() {
		after()
		m.mu.Unlock()
	}, fault
}

func (m *model) apply(call disk.Call, fault error, after *func()) error {
	path := fmt.Sprint("/proc/self/fd/", call.On)
	info := must(os.Stat(path))
	f := m.file(inodeOf(path))
	switch op := call.Op; {
	case (op == "statfs" || op == "tmpfile") && m.system != "ext4":
		return syscall.EOPNOTSUPP
	case op == "syncfs":
		for _, f := range m.files {
			f.flush(fault)
		}
		if fault == nil {
			m.storeNames(m.top, func(string, uint64) {})
		}
	case op == "fsync" && info.IsDir():
		if fault == nil {
			m.folders[inodeOf(path)] = namesIn(path)
		}
	case (op == "fsync" || op == "fdatasync") && m.system != "fuse", op == "close" && m.system == "fuse":
		f.flush(fault)
		return f.report(fault)
	case op == "writeback":
		return f.report(fault)
	case fault != nil && !errors.Is(fault, errSilent):
	case op == "write" || op == "truncate":
		if f.cache == nil {
			f.cache = must(os.OpenFile(path, os.O_RDWR, 0))
		}
		for at := call.Offset &^ (digest.Page - 1); at < call.Offset+call.Length; at += digest.Page {
			f.dirty[at] = true
			delete(f.lost, at)
		}
		if fault != nil {
			*after = func() { f.flush(fault) } // as if the kernel had tried in the background
		}
	case op == "dropcache" && f.cache != nil:
		for at := range f.lost {
			check(unix.Fallocate(int(f.cache.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, digest.Page))
		}
	}
	return fault
}

// cut returns what a power cut would leave. All that was not flushed is lost;
// or, with eager, only the data of files is, while names and journals got through.
func (m *model) cut(eager bool) image {
	left := image{}
	var walk func(in string, inode uint64)
	walk = func(in string, inode uint64) {
		names := m.folders[inode]
		if eager {
			names = namesIn(m.top + "/" + in)
		}
		for _, n := range names {
			switch path := in + n.name; {
			case n.folder:
				walk(path+"/", n.inode)
			case n.target != "":
				left[path] = content{target: n.target}
			case eager && strings.HasSuffix(path, ".journal"):
				left[path] = load(m.top + "/" + path)
			default:
				left[path] = m.file(n.inode).stored
			}
		}
	}
	walk("", inodeOf(m.top))
	return left
}
