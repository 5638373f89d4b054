package disk

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// clockTick exceeds the resolution of local file timestamps. Two changes within one tick
	// may get the same time.
	clockTick = 20 * time.Millisecond
	// settled is the same bound for any file system, with room for a file server's clock skew.
	settled = time.Minute
	// notifyFrom is the size from which inotify costs less than reading the file twice.
	notifyFrom = 32 << 20
)

// A Watcher starts Watches. Goroutines may share it.
type Watcher struct{ kinds fsKinds }

// A Watch tells whether a file that is being read can have changed.
//
// The file's times alone cannot tell. A write through mmap updates them only on a page fault,
// and a page that is already dirty does not fault. And a long write() updates them when it
// begins, not when it ends.
type Watch struct {
	file  File
	stamp uint64
	// Sure says that any change from now on will alter the file's stamp.
	Sure   bool
	events *File // of inotify, if that is in use
}

// Watch starts to watch a file that info has just described.
func (w *Watcher) Watch(file File, info *Info) Watch {
	watch := Watch{file: file, stamp: info.Meta().Stamp}
	switch kind := w.kinds.of(file, info); {
	case kind == memory:
		if info.Size >= notifyFrom {
			watch.listen()
		}
	case kind == overlay:
	case info.age() > settled:
		watch.Sure = file.writeBack() == nil // clean pages fault on the next write through mmap
	case kind == journaled && info.age() > clockTick:
		watch.Sure = file.noWriters()
	}
	return watch
}

// noWriters reports whether no process has the file open or mapped for writing. Only then does
// the kernel grant a read lease, and only to the file's owner.
func (f File) noWriters() bool {
	return f.fcntl(unix.F_SETLEASE, unix.F_RDLCK) == nil && f.fcntl(unix.F_SETLEASE, unix.F_UNLCK) == nil
}

// listen uses inotify to catch a writer that opens and closes the file while it is being read.
func (w *Watch) listen() {
	events, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return
	}
	w.events = new(File(events))
	if _, err := unix.InotifyAddWatch(events, w.file.procPath(), unix.IN_MODIFY|unix.IN_CLOSE_WRITE); err != nil {
		w.Close()
	}
}

// Quiet reports whether the content is certainly unchanged since the watch began. If not, only
// reading it again can tell.
func (w *Watch) Quiet() bool {
	if w.events != nil {
		if !w.file.noWriters() {
			return false
		}
		_, err := unix.Read(int(*w.events), make([]byte, 4096))
		return errors.Is(err, unix.EAGAIN)
	}
	if !w.Sure {
		return false
	}
	info, err := w.file.Stat()
	return err == nil && info.Meta().Stamp == w.stamp
}

// Close ends the watch.
func (w *Watch) Close() {
	if w.events != nil {
		w.events.Close()
		w.events = nil
	}
}
