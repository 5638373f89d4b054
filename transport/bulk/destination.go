package bulk

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/pattern"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A destination is where a transfer's entries go. What its path means depends
// on the first entry, as in scp.
type destination struct {
	session  *session
	space    namespace
	path     string
	asked    []string // a download's sources; nil on a server
	readable bool     // the sender may learn about the files that are here

	dir    disk.Dir // held open, so that the transfer stays in one place
	info   disk.Info
	top    *disk.Folder
	rename string // the one file or link gets this name
	copyOf string // dir is itself the copy of the folder so named ("." for contents)
	absent bool   // a dry run would have made it
	made   bool
	ledger *disk.Ledger
}

// renames reports whether the only source takes the destination's name.
func (d *destination) renames() bool { return d.rename != "" || d.copyOf != "" && d.copyOf != "." }

// expects reports whether a downloading client asked for an entry at the top.
// Otherwise a server could drop any file it liked into the destination.
func (d *destination) expects(entry *wire.Entry) bool {
	if d.asked != nil && d.session.options.Only != nil {
		return entry.Kind == wire.Contents
	}
	return d.asked == nil || entry.Kind != wire.Stream && slices.ContainsFunc(d.asked, func(typed string) bool {
		_, last := split(typed)
		return last == entry.Name || entry.Name != "" && last != "" && pattern.Shell(last, entry.Name)
	})
}

func (d *destination) resolve(first *wire.Entry) error {
	_, last := split(d.path)
	source := "" // the name under which a new folder would be marked as the copy
	if !first.Several && first.Kind == wire.Contents {
		source = "."
	} else if !first.Several && first.Kind == wire.Folder && last != "" {
		source = first.Name
	}
	info, err := d.space.stat(d.path)
	missing := errors.Is(err, fs.ErrNotExist)
	if first.Kind == wire.Stream && (info.IsFolder() || last == "" || first.Several) {
		return errors.New("standard input needs the name of a file to go to")
	}
	if missing && d.session.options.MakePath {
		if err := d.makeParents(d.path, 0); err != nil {
			return err
		}
	}
	switch {
	case info.IsFolder():
	case err != nil && !missing && !d.isLink(first):
		// Such as a link that leaves the root: the user may mean the folder behind it.
		return err
	case !isTree(first) && !first.Several && last != "":
		return d.resolveFile(first)
	case !missing:
		return syscall.ENOTDIR
	default:
		if d.made, err = d.makeFolder(d.path, source, first.Mode); err != nil || d.absent {
			d.copyOf = source
			return err
		}
	}
	if err := d.open(d.path); err != nil {
		return err
	}
	if source != "" {
		if marked, err := d.dir.IsCopyOf(source, first.Meta); err != nil {
			return err
		} else if marked {
			d.copyOf = source
		}
	}
	if isTree(first) || first.Several {
		d.ledger = d.dir.OpenLedger(first.Name)
	}
	return nil
}

// isLink reports whether the destination is the very link that entry describes.
func (d *destination) isLink(entry *wire.Entry) bool {
	target, err := d.space.readlink(d.path)
	return err == nil && entry.Kind == wire.Link && !entry.Several && target == entry.Target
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
	if d.rename = name; d.absent {
		return nil
	}
	return d.open(folder)
}

func (d *destination) makeParents(path string, depth int) error {
	if depth > wire.MaxDepth {
		return fmt.Errorf("more than %d folders would have to be made", wire.MaxDepth)
	}
	parent, name := split(strings.TrimRight(path, "/"))
	if _, err := d.space.stat(parent); name == "" || !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := d.makeParents(parent, depth+1); err != nil {
		return err
	}
	_, err := d.makeFolder(parent, "", 0)
	return err
}

// makeFolder makes the folder at path, as the copy of source if that is not
// empty. It is no failure if another transfer makes it first.
func (d *destination) makeFolder(path, source string, mode uint16) (made bool, err error) {
	folder, name := split(strings.TrimRight(path, "/"))
	if !wire.ValidName(name) || disk.Reserved(name) {
		return false, syscall.ENOENT
	}
	if d.absent {
		return true, nil
	}
	file, err := d.space.open(folder, disk.DirFlags)
	if err != nil {
		return false, err
	}
	defer file.Close()
	info, err := file.Stat()
	parent, s := disk.Dir(file), d.session
	switch {
	case err != nil:
		return false, err
	case s.access.Guard.recent().forbids(spot{info.ID(), name}, true):
		return false, errFixed
	case s.options.DryRun:
		d.absent = true
		return true, parent.Writable()
	case source == "":
		err = parent.Mkdir(name, s.attrs(wire.Meta{Mode: 0o777}, nil).Mode)
	default:
		err = parent.MkdirCopy(name, source, s.attrs(wire.Meta{Mode: mode}, nil).Mode)
	}
	if made = err == nil; !made {
		if _, raced := d.space.stat(path); raced != nil {
			return false, err
		}
	}
	return made, parent.Sync(new(disk.Flusher))
}

func (d *destination) open(path string) error {
	file, err := d.space.open(path, disk.DirFlags)
	if err != nil {
		return err
	}
	d.dir = disk.Dir(file)
	d.top = disk.Top(func() (disk.File, error) { return d.dir.Open(".", disk.DirFlags) })
	d.info, err = file.Stat()
	return err
}

// sync flushes the names in the destination itself, if it can have any new ones.
func (d *destination) sync(names *disk.Flusher) error {
	if d.dir.Writable() != nil {
		return nil
	}
	return d.dir.Sync(names)
}

// tidy removes the working files that only a rerun would need.
func (d *destination) tidy() {
	if d.ledger != nil {
		d.ledger.Remove()
	}
	if d.copyOf != "" && d.dir.Unmark(d.copyOf) && d.renames() && !d.dir.MarkByTime(d.copyOf) {
		d.session.note(d.path, fmt.Sprintf("this file system cannot mark it as a copy; to update it later, write the source as %s/", printable(d.copyOf)))
	}
}

func (d *destination) close() {
	if d.top != nil {
		disk.File(d.dir).Close()
	}
}
