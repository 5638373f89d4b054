package bulk

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

// A namespace resolves the paths that a user typed.
type namespace struct {
	files interface {
		OpenFile(path string, flags int, mode fs.FileMode) (*os.File, error)
		Stat(path string) (fs.FileInfo, error)
		Lstat(path string) (fs.FileInfo, error)
		Readlink(path string) (string, error)
	}
	meaning func(typed string) string
}

type anywhere struct{}

func (anywhere) OpenFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	return os.OpenFile(path, flags, mode) //nolint:gosec // the user's own path
}
func (anywhere) Stat(path string) (fs.FileInfo, error)  { return os.Stat(path) }
func (anywhere) Lstat(path string) (fs.FileInfo, error) { return os.Lstat(path) }
func (anywhere) Readlink(path string) (string, error)   { return os.Readlink(path) }

// local is the client's own file system.
var local = namespace{anywhere{}, func(typed string) string { return typed }}

// home is the file system of a server that the user started, in their home folder.
var home = namespace{anywhere{}, func(typed string) string {
	if typed == "~" || strings.HasPrefix(typed, "~/") {
		return "." + typed[1:]
	}
	return cmp.Or(typed, ".")
}}

// confined is a server's root, which "/" and the empty path both mean.
func confined(root *os.Root) namespace { return namespace{root, relative} }

func relative(path string) string { return cmp.Or(strings.TrimLeft(path, "/"), ".") }

func (n namespace) open(path string, flags int) (disk.File, error) {
	return disk.Adopt(n.files.OpenFile(n.meaning(path), flags, 0))
}
func (n namespace) stat(path string) (disk.Info, error) {
	return disk.InfoOf(n.files.Stat(n.meaning(path)))
}
func (n namespace) lstat(path string) (disk.Info, error) {
	return disk.InfoOf(n.files.Lstat(n.meaning(path)))
}
func (n namespace) readlink(path string) (string, error) { return n.files.Readlink(n.meaning(path)) }

func (n namespace) folder(path string) *disk.Folder {
	return disk.Top(func() (disk.File, error) { return n.open(path, disk.DirFlags) })
}

// split returns a path's folder and last component. The name is empty if the
// path can only mean a folder's contents: "a/", "a/.", ".." or "".
func split(typed string) (folder, name string) {
	folder, name = path.Split(typed)
	if name == "" || name == "." || name == ".." {
		return typed, ""
	}
	if folder == "" {
		return ".", name
	}
	return folder, name
}

// A trail is the path from a source down to a folder, as a linked list, for messages and
// patterns. The nil trail is the top.
type trail struct {
	parent *trail
	name   string
}

func (t *trail) into(name string) *trail {
	if name == "" {
		return t
	}
	return &trail{t, name}
}

func (t *trail) components(name string) []string {
	var names []string
	for t = t.into(name); t != nil; t = t.parent {
		names = append(names, t.name)
	}
	slices.Reverse(names)
	return names
}

func (t *trail) path(name string) string {
	if t == nil && name == "" {
		return "-"
	}
	return strings.Join(t.components(name), "/")
}

// placed returns an entry's path within the destination. If renamed, the only source has taken
// the destination's name, so the source's own name is left out.
func (t *trail) placed(name, dest string, renamed bool) string {
	components := t.components(name)
	switch {
	case !renamed:
	case len(components) > 1:
		components = components[1:]
	default:
		return path.Base(dest)
	}
	return strings.Join(components, "/")
}
