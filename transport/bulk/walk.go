package bulk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A source is one entry of the walk, and the way to open it.
type source struct {
	wire.Entry
	in     *trail
	parent *origin // nil for one that the user named
	byPath string  // if set, it is opened by this path, following links
	opens  *origin // for a folder
}

// An origin is a folder whose entries are being copied.
type origin struct {
	folder *disk.Folder
	path   string
	id     disk.ID
	parent *origin
}

func (f *source) path() string {
	if f.parent == nil {
		return f.byPath
	}
	return f.in.path(f.Name)
}

// sourcePath also tells which of several merged folders it lies in.
func (f *source) sourcePath() string {
	if f.parent == nil {
		return f.byPath
	}
	return strings.TrimRight(f.parent.path, "/") + "/" + f.Name
}

// A walker lists sources depth first, holding only the folders it is inside.
// Folders of one name are merged, so each folder of the copy is listed once.
type walker struct {
	*session
	space  namespace
	silent bool // another walker reports the problems
	visit  func(*source) error

	cursor disk.Cursor
	merged int // names held for merging
}

var (
	errNotRecursive = errors.New("it is a folder; use -r")
	errSpecial      = errors.New("it is a device, socket or pipe")
	errSameName     = because(causeConflict, "an earlier source has the same name")
)

func (w *walker) walk(paths []string) error {
	defer w.cursor.Close()
	if w.serving() {
		paths = w.expand(paths)
	}
	var named []*source
	for _, typed := range paths {
		if f := w.named(typed, len(paths) > 1); f != nil {
			named = append(named, f)
		}
	}
	// Whatever goes into the destination itself is listed within the first folder whose contents do.
	if i := slices.IndexFunc(named, func(f *source) bool { return f.Kind == wire.Contents }); i >= 0 {
		return w.descend(named[i], named, w.only, 1)
	}
	return w.merge(named, nil, 0)
}

// skip reports a thing that cannot be listed. The walk goes on.
func (w *walker) skip(name string, err error) {
	if w.ctx.Err() == nil && !w.silent {
		w.problem(cannot("read", name, err))
	}
}

func (w *walker) leaveOut(f *source, why error) {
	if !w.silent {
		w.note(f.path(), "left out: "+why.Error())
	}
}

// named describes a source that the user named, or returns nil if it is not to be listed.
func (w *walker) named(typed string, several bool) *source {
	f := &source{byPath: typed, Entry: wire.Entry{Several: several}}
	if typed == "-" && w.options.Input != nil {
		f.Kind, f.Meta = wire.Stream, wire.Meta{Mode: 0o600, Seconds: time.Now().Unix()}
		return f
	}
	_, f.Name = split(typed)
	stat := w.space.stat
	if w.options.Recursive && f.Name != "" && !w.options.FollowLinks && w.only == nil && !w.listing || w.listing && several {
		stat = w.space.lstat
	}
	info, err := stat(typed)
	if info.IsFolder() && (w.only != nil || w.listing && !several) {
		f.Name = ""
	}
	switch {
	case err != nil:
	case w.excludes(nil, f.Name, info.IsFolder()):
		return nil
	case w.only != nil && !info.IsFolder():
		err = errors.New("a list of names needs a folder as its source")
	case info.IsFolder() && !w.trees():
		err = errNotRecursive
	default:
		err = w.describe(f, &info, func() (string, error) { return w.space.readlink(typed) })
	}
	if err != nil {
		w.skip(typed, err)
		return nil
	}
	return f
}

// child describes a name in a folder, or returns nil if it is not to be listed. chosen means
// that Options.Only names it; through, that it is a parent folder of such a name.
func (w *walker) child(parent *origin, in *trail, name string, chosen, through bool) *source {
	f := &source{in: in, parent: parent, Entry: wire.Entry{Name: name}}
	var info disk.Info
	dir, err := w.cursor.Open(parent.folder)
	if err == nil {
		info, err = dir.Stat(name)
	}
	if !chosen {
		err = vanished(err)
	}
	if info.IsLink() && (w.options.FollowLinks || through) {
		f.byPath = parent.path + "/" + name
		info, err = w.space.stat(f.byPath)
	}
	switch {
	case w.excludes(in, name, info.IsFolder()):
		return nil
	case disk.Reserved(name):
		if !w.listing {
			w.leaveOut(f, errors.New("it is another transfer's working file"))
		}
		return nil
	case err == nil && through && !info.IsFolder():
		err = syscall.ENOTDIR
	case err == nil:
		err = w.describe(f, &info, func() (string, error) {
			target, err := dir.Readlink(name)
			return target, vanished(err)
		})
	}
	switch {
	case err == nil:
		return f
	case !chosen && (errors.Is(err, errSpecial) || errors.Is(err, errSecret)):
		w.leaveOut(f, err)
	default:
		w.skip(f.path(), err)
	}
	return nil
}

func (w *walker) describe(f *source, info *disk.Info, readlink func() (string, error)) (err error) {
	switch f.Meta = info.Meta(); {
	case f.Name != "" && !wire.ValidName(f.Name):
		return fmt.Errorf("its name is longer than %d bytes", wire.MaxName)
	case info.IsFolder():
		return w.describeFolder(f, info.ID())
	case info.IsLink():
		f.Kind = wire.Link
		f.Target, err = readlink()
	case !info.IsFile():
		return errSpecial
	case w.access.Guard.hides(info):
		return errSecret
	}
	return err
}

func (w *walker) describeFolder(f *source, id disk.ID) error {
	if f.Kind = wire.Folder; f.Name == "" {
		f.Kind = wire.Contents
	}
	if w.options.Shards > 1 {
		f.Mode |= 0o700 // the first shard to finish must not lock the others out
	}
	f.opens = &origin{id: id, parent: f.parent, path: f.byPath}
	if f.byPath == "" && f.parent != nil {
		f.opens.folder, f.opens.path = f.parent.folder.Child(f.Name), f.parent.path+"/"+f.Name
		return nil
	}
	for above := f.parent; above != nil; above = above.parent {
		if above.id == id {
			return errors.New("it is a link to a folder that it lies in")
		}
	}
	f.opens.folder = w.space.folder(f.byPath)
	return nil
}

// list lists the sources that have one name. Folders merge; anything else
// would silently replace the first.
func (w *walker) list(alike []*source, only selection, depth int) error {
	first := alike[0]
	alike = slices.DeleteFunc(alike, func(f *source) bool {
		clashes := f != first && (f.opens == nil || first.opens == nil)
		if clashes {
			w.skip(f.sourcePath(), errSameName)
		}
		return clashes
	})
	switch {
	case first.opens != nil:
		return w.descend(first, alike, only, depth+1)
	case first.Kind == wire.Stream || w.inShard(first.in, first.Name):
		return w.visit(first)
	}
	return context.Cause(w.ctx)
}

// descend lists the folder f, with what the members bring to it.
func (w *walker) descend(f *source, members []*source, only selection, depth int) error {
	if depth > wire.MaxDepth {
		w.skip(f.path(), fmt.Errorf("it lies more than %d folders deep", wire.MaxDepth))
		return nil
	}
	if err := w.visit(f); err != nil {
		return err
	}
	var err error
	switch in := f.in.into(f.Name); {
	case w.listing && !w.options.Recursive && f.Kind == wire.Folder:
	case only != nil && (!only.whole() || !w.options.Recursive):
		err = only.each(func(name string, within selection) error {
			if child := w.child(f.opens, in, name, true, len(within) > 1 || !within.whole()); child != nil {
				return w.list([]*source{child}, within, depth)
			}
			return context.Cause(w.ctx)
		})
	case len(members) > 1:
		err = w.merge(members, f, depth)
	default:
		w.each(f, in, func(child *source) error { return w.list([]*source{child}, nil, depth) })
	}
	if err = cmp.Or(err, context.Cause(w.ctx)); err != nil {
		return err
	}
	return w.visit(&source{Entry: wire.Entry{Kind: wire.Leave}})
}

// each visits what the folder f holds.
func (w *walker) each(f *source, in *trail, visit func(*source) error) {
	dir, err := w.cursor.Open(f.opens.folder)
	if err == nil {
		err = dir.Each(func(name string) error {
			if child := w.child(f.opens, in, name, false, false); child != nil {
				return visit(child)
			}
			return context.Cause(w.ctx)
		})
	}
	if err != nil {
		w.skip(f.path(), vanished(err))
	}
}
