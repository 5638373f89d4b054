package bulk

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

const (
	// maxNames bounds the names that one end holds at once for any one purpose.
	maxNames = 2 << 20
	// nameCost is about what holding a name takes besides its bytes.
	nameCost = 80
	maxTwins = 8
)

// fold maps to one string all names that some file system treats as equal: those that differ
// in case, in Unicode normalization, or in trailing dots and spaces.
func fold(name string) string {
	name = strings.TrimRight(name, ". ")
	for i := range len(name) {
		if name[i] >= utf8.RuneSelf {
			return norm.NFKD.String(cases.Fold().String(strings.ToUpper(norm.NFKD.String(name))))
		}
	}
	return strings.ToLower(name)
}

// A roster holds the names that have been listed for one folder, to detect collisions and to
// know what to delete. Different names that fold to the same string are called twins.
type roster struct {
	first  map[string]string   // by folded name
	twins  map[string][]string // the next few with that folded name
	others map[string]bool     // every name that is not in first
	cost   int64
	// full is set when names had to be left out. blind then says whether the folder ignores case.
	full, blind bool
}

func newRoster() *roster { return &roster{first: map[string]string{}} }

func (r *roster) size() int { return len(r.first) + len(r.others) }

// find reports whether name is listed, and otherwise returns its twins that are.
func (r *roster) find(name, folded string) (listed bool, twins []string) {
	first, found := r.first[folded]
	if !found || first == name || r.others[name] {
		return found, nil
	}
	return false, append([]string{first}, r.twins[folded]...)
}

func (r *roster) add(name, folded string, twin bool) {
	if r.cost += int64(nameCost + len(name)); !twin {
		r.first[folded] = name
		return
	}
	if r.others == nil {
		r.others, r.twins = map[string]bool{}, map[string][]string{}
	}
	if r.others[name] = true; len(r.twins[folded]) < maxTwins {
		r.twins[folded] = append(r.twins[folded], name)
	}
}

// confused returns the twin, if any, that dir's file system treats as the same name.
func confused(dir disk.Dir, name string, twins []string) (string, error) {
	for _, twin := range twins {
		if same, err := dir.Confuses(twin, name); same || err != nil {
			return twin, err
		}
	}
	return "", nil
}

// enrol adds a name to its folder's roster. It fails if the file would overwrite an earlier
// twin.
func (p *planner) enrol(name string, here *level) error {
	r, folded := here.roster, fold(name)
	listed, twins := r.find(name, folded)
	if listed {
		return nil
	}
	// Testing for a collision writes to the folder. A dry run must not, and in an unwritable
	// folder nothing can collide.
	testable := !p.options.DryRun && here.denied == nil
	if len(twins) > 0 && testable {
		dir, err := p.cursor.Open(here.folder)
		if err != nil {
			return err
		}
		if twin, err := confused(dir, name, twins); err != nil {
			return err
		} else if twin != "" {
			return because(causeConflict, fmt.Sprintf("this file system cannot tell its name from %s", printable(twin)))
		}
	}
	if !r.full && p.enrolled < maxNames && p.memory.reserve(int64(nameCost+len(name))) {
		r.add(name, folded, len(twins) > 0)
		p.enrolled++
		return nil
	}
	if !r.full && testable {
		dir, err := p.cursor.Open(here.folder)
		if err == nil {
			r.blind, err = dir.Confuses("a", "A")
		}
		if err != nil {
			return err
		}
	}
	if r.full = true; r.blind {
		return errTooMany
	}
	return nil
}

var errTooMany = because(causeOther, "there are too many names to keep track of; copy the tree in parts")
