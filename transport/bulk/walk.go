package bulk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A source is one entry of the walk, and the way to open it.
type source struct {
	wire.Entry
	in     *trail
	folder *disk.Folder // nil for one that the user named
	typed  string       // what the user named
}

func (f *source) path() string {
	if f.folder == nil {
		return f.typed
	}
	return f.in.path(f.Name)
}

// A walker lists sources depth first, holding only the folders it is inside.
type walker struct {
	*session
	space     namespace
	wildcards bool
	silent    bool // another walker reports the problems
	visit     func(*source) error

	cursor  disk.Cursor
	several bool
	named   map[string]bool
}

var (
	errNotRecursive = errors.New("it is a folder; use -r")
	errSpecial      = errors.New("it is a device, socket or pipe")
)

func (w *walker) walk(paths []string) error {
	defer w.cursor.Close()
	paths = w.expand(paths)
	w.several, w.named = len(paths) > 1, map[string]bool{}
	for _, typed := range paths {
		if err := w.top(typed); err != nil {
			return err
		}
	}
	return nil
}

// skip reports a thing that cannot be listed, and lets the walk go on.
func (w *walker) skip(name string, err error) error {
	if w.ctx.Err() == nil && !w.silent {
		w.problem(cannot("read", name, err))
	}
	return context.Cause(w.ctx)
}

const maxMatches = 65536

// expand does for a remote source what the shell does for a local one.
func (w *walker) expand(paths []string) (expanded []string) {
	for _, typed := range paths {
		folder, last := split(typed)
		before := len(expanded)
		if w.wildcards && strings.ContainsAny(last, "*?[") {
			if _, err := w.space.lstat(typed); errors.Is(err, fs.ErrNotExist) {
				err := w.each(w.topFolder(folder), func(name string) error {
					if len(expanded) >= maxMatches {
						return fmt.Errorf("more than %d names match; copy their folder instead", maxMatches)
					}
					if names(last, name) && !disk.Reserved(name) {
						expanded = append(expanded, folder+"/"+name)
					}
					return context.Cause(w.ctx)
				})
				if err != nil {
					_ = w.skip(typed, err) // the walk notices a cancellation next
					continue
				}
			}
		}
		if len(expanded) == before {
			expanded = append(expanded, typed)
		}
	}
	return expanded
}

func (w *walker) topFolder(path string) *disk.Folder {
	return disk.Top(func() (*os.File, error) { return w.space.open(path, disk.DirFlags) })
}

func (w *walker) each(folder *disk.Folder, visit func(name string) error) error {
	dir, err := w.cursor.Open(folder)
	if err != nil {
		return err
	}
	return dir.Each(visit)
}

func (w *walker) top(typed string) error {
	f := &source{typed: typed, Entry: wire.Entry{Several: w.several}}
	if typed == "-" && w.options.Input != nil {
		f.Kind, f.Meta = wire.Stream, wire.Meta{Mode: 0o600, Seconds: time.Now().Unix()}
		return w.visit(f)
	}
	_, f.Name = split(typed)
	stat := w.space.stat
	if w.options.Recursive && f.Name != "" {
		stat = w.space.lstat
	}
	info, err := disk.InfoOf(stat(typed))
	f.Meta = info.Meta()
	switch {
	case err != nil:
		return w.skip(typed, err)
	case w.exclude.match(nil, f.Name, info.IsFolder()):
		return nil
	case info.IsFolder() && !w.options.Recursive:
		return w.skip(typed, errNotRecursive)
	case info.IsFolder():
		return w.descend(f, w.topFolder(typed), 1)
	case info.IsLink():
		f.Kind = wire.Link
		if f.Target, err = w.space.readlink(typed); err != nil {
			return w.skip(typed, err)
		}
	case !info.IsFile():
		return w.skip(typed, errSpecial)
	}
	if err := w.admit(f); err != nil {
		return w.skip(typed, err)
	}
	return w.visit(f)
}

// admit refuses a name at the top that an earlier source already has: one
// would silently replace the other.
func (w *walker) admit(f *source) error {
	switch {
	case f.Name == "":
	case !wire.ValidName(f.Name):
		return fmt.Errorf("its name is longer than %d bytes", wire.MaxName)
	case f.in != nil || !w.several:
	case w.named[f.Name]:
		return errors.New("an earlier source has the same name")
	case len(w.named) < maxMatches:
		w.named[f.Name] = true
	}
	return nil
}

func (w *walker) descend(f *source, folder *disk.Folder, depth int) error {
	if depth > wire.MaxDepth {
		return w.skip(f.path(), fmt.Errorf("it lies more than %d folders deep", wire.MaxDepth))
	}
	if err := w.admit(f); err != nil {
		return w.skip(f.path(), err)
	}
	if f.Kind = wire.Folder; f.Name == "" {
		f.Kind = wire.Contents
	}
	if err := w.visit(f); err != nil {
		return err
	}
	in := f.in.into(f.Name)
	if err := w.each(folder, func(name string) error { return w.child(folder, in, name, depth) }); err != nil {
		if err := w.skip(f.path(), err); err != nil {
			return err
		}
	}
	return w.visit(&source{Entry: wire.Entry{Kind: wire.Leave}})
}

func (w *walker) child(folder *disk.Folder, in *trail, name string, depth int) error {
	f := &source{in: in, folder: folder, Entry: wire.Entry{Name: name}}
	dir, err := w.cursor.Open(folder)
	if err != nil {
		return err
	}
	info, err := dir.Stat(name)
	f.Meta = info.Meta()
	switch {
	case w.exclude.match(in, name, info.IsFolder()):
		return nil
	case disk.Reserved(name):
		return w.leaveOut(f, "it is another transfer's working file")
	case err != nil:
		return w.skip(f.path(), err)
	case info.IsFolder():
		return w.descend(f, folder.Child(name), depth+1)
	case info.IsLink():
		f.Kind = wire.Link
		if f.Target, err = dir.Readlink(name); err != nil {
			return w.skip(f.path(), err)
		}
	case !info.IsFile():
		return w.leaveOut(f, errSpecial.Error())
	}
	if err := w.admit(f); err != nil {
		return w.skip(f.path(), err)
	}
	return w.visit(f)
}

func (w *walker) leaveOut(f *source, why string) error {
	if !w.silent {
		w.note(f.path(), "left out: "+why)
	}
	return nil
}
