package disk

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// clockTick is longer than a tick of the clock that dates local files. Two
	// changes within one tick may get the same time.
	clockTick = 20 * time.Millisecond
	// settled allows the same for any file system, and for a file server's clock.
	settled = time.Minute
	// notifyFrom is the size from which inotify costs less than a second reading.
	notifyFrom = 32 << 20
)

// A Watcher starts Watches. Goroutines may share it.
type Watcher struct{ systems systems }

// A Watch tells whether a file that is being read can have changed.
//
// The file's times alone do not. A store through a shared mapping sets them only
// if it faults, which it does not on a page that is dirty already; and a long
// write sets them before it begins.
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
	switch kind := w.systems.of(file, info); {
	case kind == memory:
		if info.Size >= notifyFrom {
			watch.listen()
		}
	case kind == overlay:
	case info.age() > settled:
		watch.Sure = file.writeBack() == nil // the next store to any page now faults
	case kind == journaled && info.age() > clockTick:
		watch.Sure = file.unwritten()
	}
	return watch
}

// unwritten reports whether no process has the file open or mapped for writing:
// only then does the kernel grant a read lease, and only to the file's owner.
func (f File) unwritten() bool {
	return f.fcntl(unix.F_SETLEASE, unix.F_RDLCK) == nil && f.fcntl(unix.F_SETLEASE, unix.F_UNLCK) == nil
}

// listen notices any writer that comes and goes.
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

// Quiet reports whether the content is certainly as it was. If not, only a
// second reading can tell.
func (w *Watch) Quiet() bool {
	if w.events != nil {
		if !w.file.unwritten() {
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
