package bulk

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A destination is where a transfer's entries go. What its path means depends
// on the first entry, as in scp.
type destination struct {
	space    namespace
	path     string
	asked    []string // a download's sources; nil on a server
	readable bool     // the sender may learn about the files that are here

	dir      disk.Dir // held open, so that the transfer stays in one place
	top      *disk.Folder
	rename   string // the one file or link gets this name
	copyOf   string // dir is itself the copy of the folder so named ("." for contents)
	absent   bool   // a dry run would have made it
	made     bool
	identity uint64
	ledger   *disk.Ledger
}

// expects reports whether a downloading client asked for an entry at the top.
// Otherwise a server could drop any file it liked into the destination.
func (d *destination) expects(entry *wire.Entry) bool {
	return d.asked == nil || entry.Kind != wire.Stream && slices.ContainsFunc(d.asked, func(typed string) bool {
		_, last := split(typed)
		return last == entry.Name || entry.Name != "" && last != "" && names(last, entry.Name)
	})
}

func (d *destination) resolve(first *wire.Entry, dryRun bool) error {
	_, last := split(d.path)
	tree := first.Kind == wire.Folder || first.Kind == wire.Contents
	source := "" // the name under which a new folder would be marked as the copy
	if !first.Several && first.Kind == wire.Contents {
		source = "."
	} else if !first.Several && first.Kind == wire.Folder && last != "" {
		source = first.Name
	}
	info, err := d.space.stat(d.path)
	isFolder := err == nil && info.IsDir()
	switch {
	case first.Kind == wire.Stream && (isFolder || last == "" || first.Several):
		return errors.New("standard input needs the name of a file to go to")
	case isFolder:
	case !tree && !first.Several && last != "":
		return d.resolveFile(first)
	case err == nil:
		return syscall.ENOTDIR
	case !errors.Is(err, fs.ErrNotExist):
		return err
	default:
		if err := d.makeFolder(source, first.Mode, dryRun); err != nil || dryRun {
			d.absent, d.made, d.copyOf = true, true, source
			return err
		}
	}
	if err := d.open(d.path); err != nil {
		return err
	}
	if source != "" && d.dir.IsCopyOf(source) {
		d.copyOf = source
	}
	if tree || first.Several {
		d.ledger = d.dir.OpenLedger(first.Name)
	}
	return nil
}

func (d *destination) resolveFile(first *wire.Entry) error {
	// The next run would follow it, to wherever the server chose.
	if first.Kind == wire.Link && d.asked != nil {
		return errors.New("the source is a symbolic link; copy it into a folder, or leave out -r to follow it")
	}
	folder, name := split(d.path)
	if !wire.ValidName(name) {
		return syscall.ENAMETOOLONG
	}
	d.rename = name
	return d.open(folder)
}

func (d *destination) makeFolder(source string, mode uint16, dryRun bool) error {
	folder, name := split(strings.TrimRight(d.path, "/"))
	if !wire.ValidName(name) || disk.Reserved(name) {
		return syscall.ENOENT
	}
	file, err := disk.Adopt(d.space.open(folder, disk.DirFlags))
	if err != nil {
		return err
	}
	defer file.Close()
	parent := disk.Dir(file)
	switch {
	case dryRun:
		return parent.Writable()
	case source == "":
		err = parent.Mkdir(name, 0o777)
	default:
		err = parent.MkdirCopy(name, source, mode)
	}
	if d.made = err == nil; !d.made {
		if _, raced := d.space.stat(d.path); raced != nil {
			return err
		}
	}
	return parent.Sync(nil)
}

func (d *destination) open(path string) error {
	file, err := disk.Adopt(d.space.open(path, disk.DirFlags))
	if err != nil {
		return err
	}
	d.dir = disk.Dir(file)
	d.top = disk.Top(func() (*os.File, error) {
		again, err := d.dir.Open(".", disk.DirFlags)
		return os.NewFile(uintptr(again), "."), err
	})
	info, err := file.Stat()
	d.identity = info.Meta().Stamp
	return err
}

func (d *destination) close() {
	if d.top != nil {
		disk.File(d.dir).Close()
	}
}
