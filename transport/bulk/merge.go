package bulk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/pattern"
)

const (
	maxMatches = 65536
	// sourceCost is about what holding a source takes besides its name.
	sourceCost = 256
)

// merge lists the union of several sources as the entries of the folder into, which is nil at
// the top. A member of the same kind as into contributes its entries; any other is an entry
// itself.
func (w *walker) merge(members []*source, into *source, depth int) error {
	var names []string
	var held int
	var cost int64
	byName := map[string][]*source{}
	defer func() {
		w.merged -= held
		w.memory.free(cost)
	}()
	add := func(f *source) error {
		size := int64(sourceCost + len(f.Name))
		if w.merged >= maxNames || !w.memory.reserve(size) {
			return errTooMany
		}
		w.merged, held, cost = w.merged+1, held+1, cost+size
		if byName[f.Name] == nil {
			names = append(names, f.Name)
		}
		byName[f.Name] = append(byName[f.Name], f)
		return context.Cause(w.ctx)
	}
	for _, member := range members {
		if into != nil && into.Kind == member.Kind {
			w.each(member, into.in.into(into.Name), add)
		} else if err := add(member); err != nil {
			w.skip(member.path(), err)
		}
	}
	for _, name := range names {
		if err := w.list(byName[name], nil, depth); err != nil {
			return err
		}
	}
	return context.Cause(w.ctx)
}

// expand does for a remote source what the shell does for a local one.
func (w *walker) expand(paths []string) (expanded []string) {
	for _, typed := range paths {
		matches, err := w.match(typed, maxMatches-len(expanded))
		switch {
		case err != nil:
			w.skip(typed, err)
		case len(matches) == 0:
			expanded = append(expanded, typed)
		default:
			expanded = append(expanded, matches...)
		}
	}
	return expanded
}

func (w *walker) match(typed string, most int) (matches []string, err error) {
	folder, last := split(typed)
	if !strings.ContainsAny(last, "*?[") {
		return nil, nil
	}
	if _, err := w.space.lstat(typed); !errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	dir, err := w.cursor.Open(w.space.folder(folder))
	if err != nil {
		return nil, err
	}
	err = dir.Each(func(name string) error {
		if !pattern.Shell(last, name) || disk.Reserved(name) {
			return context.Cause(w.ctx)
		}
		if len(matches) >= most {
			return fmt.Errorf("more than %d names match; copy their folder instead", maxMatches)
		}
		if !w.memory.reserve(int64(len(folder) + len(name))) {
			return errNoMemory
		}
		matches = append(matches, folder+"/"+name)
		return nil
	})
	return matches, err
}
