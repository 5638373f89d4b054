package bulk

import (
	"fmt"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A selection is the sorted paths of Options.Only within one folder, each with
// a NUL after every component, so that those within any subfolder lie together.
// The empty path is the folder itself. The nil selection takes everything.
type selection []string

func selectPaths(paths []string, memory *allowance) (selection, error) {
	if paths == nil {
		return nil, nil
	}
	chosen := make(selection, 0, len(paths))
	for _, path := range paths {
		var key strings.Builder
		for _, name := range components(path) {
			if !wire.ValidName(name) {
				return nil, fmt.Errorf("%s is not a path within the source", shorten(printable(path)))
			}
			key.WriteString(name + "\x00")
		}
		if !memory.reserve(int64(wire.ValueCost + key.Len())) {
			return nil, errNoMemory
		}
		chosen = append(chosen, key.String())
	}
	slices.Sort(chosen)
	return slices.Compact(chosen), nil
}

// whole reports whether the folder itself was named.
func (s selection) whole() bool { return len(s) > 0 && s[0] == "" }

// each calls visit with each name that the paths begin with, and what they
// select within it.
func (s selection) each(visit func(name string, within selection) error) error {
	if s.whole() {
		s = s[1:]
	}
	for len(s) > 0 {
		name, _, _ := strings.Cut(s[0], "\x00")
		var within selection
		for prefix := name + "\x00"; len(s) > 0 && strings.HasPrefix(s[0], prefix); s = s[1:] {
			within = append(within, s[0][len(prefix):])
		}
		if err := visit(name, within); err != nil {
			return err
		}
	}
	return nil
}

// inShard reports whether a file or link falls to this transfer. The share
// depends on the path alone, and never changes between releases. Names that
// differ only in case stay together, so that one transfer sees them collide.
func (t *terms) inShard(in *trail, name string) bool {
	o := &t.options
	return o.Shards == 0 || digest.Of(strings.ToLower(in.path(name))).Lo%uint64(o.Shards) == uint64(o.Shard)
}
