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

// fold gives the same text for any two names that some file system takes for
// one: by case, by Unicode's composition, or by dots and spaces at the end.
func fold(name string) string {
	name = strings.TrimRight(name, ". ")
	for i := range len(name) {
		if name[i] >= utf8.RuneSelf {
			return norm.NFKD.String(cases.Fold().String(strings.ToUpper(norm.NFKD.String(name))))
		}
	}
	return strings.ToLower(name)
}

// A roster holds the names that have been listed for one folder. Names that
// fold alike are twins.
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

// confused returns the twin, if any, that dir takes name for.
func confused(dir disk.Dir, name string, twins []string) (string, error) {
	for _, twin := range twins {
		if same, err := dir.Confuses(twin, name); same || err != nil {
			return twin, err
		}
	}
	return "", nil
}

// enrol adds an entry to its folder's roster, unless it would land on an earlier one.
func (p *planner) enrol(name string, here *level) error {
	r, folded := here.roster, fold(name)
	listed, twins := r.find(name, folded)
	if listed {
		return nil
	}
	// The test writes, so a dry run cannot make it, and a folder that is not writable need not.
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
