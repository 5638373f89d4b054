package bulk

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A namespace resolves the paths that a user typed.
type namespace interface {
	open(path string, flags int) (*os.File, error)
	stat(path string) (fs.FileInfo, error)
	lstat(path string) (fs.FileInfo, error)
	readlink(path string) (string, error)
}

// anywhere is the client's own file system.
type anywhere struct{}

func (anywhere) open(path string, flags int) (*os.File, error) { return os.OpenFile(path, flags, 0) } //nolint:gosec // the user's own path
func (anywhere) stat(path string) (fs.FileInfo, error)         { return os.Stat(path) }
func (anywhere) lstat(path string) (fs.FileInfo, error)        { return os.Lstat(path) }
func (anywhere) readlink(path string) (string, error)          { return os.Readlink(path) }

// confined is a server's root, which "/" and the empty path both mean.
type confined struct{ root *os.Root }

func relative(path string) string {
	if path = strings.TrimLeft(path, "/"); path == "" {
		return "."
	}
	return path
}

func (c confined) open(path string, flags int) (*os.File, error) {
	return c.root.OpenFile(relative(path), flags, 0)
}
func (c confined) stat(path string) (fs.FileInfo, error)  { return c.root.Stat(relative(path)) }
func (c confined) lstat(path string) (fs.FileInfo, error) { return c.root.Lstat(relative(path)) }
func (c confined) readlink(path string) (string, error)   { return c.root.Readlink(relative(path)) }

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

// A trail is the way from a source down to a folder, for messages and patterns.
// The nil trail is the top.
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

// wildcard matches one component as a shell would.
func wildcard(pattern, name string) (bool, error) {
	return path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name)
}

// names reports whether the last component of a remote source stands for name.
func names(typed, name string) bool {
	matched, _ := wildcard(typed, name) // a bad pattern is just a name
	return typed == name || matched && (name[0] != '.' || typed[0] == '.')
}

type pattern struct {
	parts       []string // "**" stands for any number of components
	foldersOnly bool
}

type patterns []pattern

func parsePatterns(texts []string) (parsed patterns, err error) {
	if len(texts) > wire.MaxPatterns {
		return nil, fmt.Errorf("more than %d patterns", wire.MaxPatterns)
	}
	for _, text := range texts {
		if len(text) > wire.MaxName {
			return nil, fmt.Errorf("a pattern is longer than %d bytes", wire.MaxName)
		}
		p := pattern{strings.Split(strings.Trim(text, "/"), "/"), strings.HasSuffix(text, "/")}
		if !strings.HasPrefix(text, "/") {
			p.parts = slices.Insert(p.parts, 0, "**")
		}
		for _, part := range p.parts {
			if _, err := wildcard(part, ""); err != nil {
				return nil, fmt.Errorf("%q: %w", text, err)
			}
		}
		if last := len(p.parts) - 1; p.parts[last] == "**" {
			p.parts[last] = "*" // what lies deeper goes with its folder
		}
		parsed = append(parsed, p)
	}
	return parsed, nil
}

func (ps patterns) match(in *trail, name string, folder bool) bool {
	if len(ps) == 0 || name == "" {
		return false
	}
	components := in.components(name)
	return slices.ContainsFunc(ps, func(p pattern) bool { return (folder || !p.foldersOnly) && p.match(components) })
}

// match backtracks only to the latest "**", so no pattern takes exponential time.
func (p pattern) match(components []string) bool {
	part, star, resume := 0, -1, 0
	for i := 0; i < len(components); {
		if part < len(p.parts) {
			if p.parts[part] == "**" {
				star, resume, part = part, i, part+1
				continue
			}
			if matched, _ := wildcard(p.parts[part], components[i]); matched {
				part, i = part+1, i+1
				continue
			}
		}
		if star < 0 {
			return false
		}
		resume++
		part, i = star+1, resume
	}
	return part == len(p.parts)
}
