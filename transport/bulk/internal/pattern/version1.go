package pattern

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// Version1 are patterns as version 1 of the file protocol means them, which is
// by whole components and with no classes. A request's patterns keep that meaning.
type Version1 []componentRule

type componentRule struct {
	parts       []string // "**" stands for any number of components
	foldersOnly bool
}

// ParseVersion1 reads the patterns of a request.
func ParseVersion1(texts []string) (parsed Version1, err error) {
	for _, text := range texts {
		r := componentRule{strings.Split(strings.Trim(text, "/"), "/"), strings.HasSuffix(text, "/")}
		if !strings.HasPrefix(text, "/") {
			r.parts = slices.Insert(r.parts, 0, "**")
		}
		for _, part := range r.parts {
			if _, err := matchComponent(part, ""); err != nil {
				return nil, fmt.Errorf("%q: %w", text, err)
			}
		}
		if last := len(r.parts) - 1; r.parts[last] == "**" {
			r.parts[last] = "*" // what lies deeper goes with its folder
		}
		parsed = append(parsed, r)
	}
	return parsed, nil
}

// Portable returns those of the patterns that version 1 may apply alone.
func Portable(texts []string) (portable []string) {
	for _, text := range texts {
		switch {
		case text == "!" || strings.HasPrefix(text, "+ "):
			return nil
		case len(text) > maxDeepLength, strings.HasPrefix(text, "- "), strings.ContainsAny(text, `?[\`):
		case !strings.Contains(text, "**") && !strings.Contains(text, "//"):
			portable = append(portable, text)
		}
	}
	return portable
}

// Excludes is as for Rules.
func (rules Version1) Excludes(path string, folder bool) bool {
	if len(rules) == 0 {
		return false
	}
	components := strings.Split(path, "/")
	return slices.ContainsFunc(rules, func(r componentRule) bool { return (folder || !r.foldersOnly) && r.matches(components) })
}

// matches backtracks only to the latest "**", so no pattern takes exponential time.
func (r componentRule) matches(components []string) bool {
	part, star, resume := 0, -1, 0
	for i := 0; i < len(components); {
		if part < len(r.parts) {
			if r.parts[part] == "**" {
				star, resume, part = part, i, part+1
				continue
			}
			if matched, _ := matchComponent(r.parts[part], components[i]); matched {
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
	return part == len(r.parts)
}

func matchComponent(pattern, name string) (bool, error) {
	return path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name)
}

// Shell reports whether a shell would take the component typed to stand for name.
func Shell(typed, name string) bool {
	matched, _ := matchComponent(typed, name) // a bad pattern is just a name
	if strings.Contains(typed, "[:") {
		g, err := compile(typed)
		matched = err == nil && g.matches(name)
	}
	return typed == name || matched && (name[0] != '.' || typed[0] == '.')
}
