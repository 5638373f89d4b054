// Package pattern decides which names a transfer leaves out, by the rules of
// rsync's --exclude. It touches no file.
package pattern

import (
	"fmt"
	"strings"
)

// Limits on a list of patterns. Only one with "**" is tried on a whole path,
// so those are held tighter.
const (
	maxRules      = 65536
	maxBytes      = 1 << 20
	maxLength     = 4095
	maxDeep       = 256
	maxDeepLength = 255
)

// Rules are patterns in order. The first that matches a name decides.
type Rules []rule

type rule struct {
	glob        glob
	include     bool
	foldersOnly bool
	components  int  // how many of a path's last components it is tried on; 0 for all, after a slash
	withFolder  bool // it ends in "***", which takes in the folder itself
}

// Parse reads patterns. As in rsync, "+ " before one makes an exception from
// those after it, "- " changes nothing, and "!" forgets those before it.
func Parse(texts []string) (rules Rules, err error) {
	if len(texts) > maxRules {
		return nil, fmt.Errorf("more than %d patterns", maxRules)
	}
	var bytes, deep int
	for _, text := range texts {
		longest := maxLength
		if strings.Contains(text, "**") {
			deep, longest = deep+1, maxDeepLength
		}
		switch bytes += len(text); {
		case len(text) > longest:
			return nil, fmt.Errorf("a pattern is longer than %d bytes", longest)
		case bytes > maxBytes:
			return nil, fmt.Errorf("more than %d bytes of patterns", maxBytes)
		case deep > maxDeep:
			return nil, fmt.Errorf("more than %d patterns with **", maxDeep)
		case text == "!":
			rules = nil
		case text != "":
			r, err := parseRule(text)
			if err != nil {
				return nil, fmt.Errorf("%q: %w", text, err)
			}
			rules = append(rules, r)
		}
	}
	return rules, nil
}

func parseRule(text string) (r rule, err error) {
	if text, r.include = strings.CutPrefix(text, "+ "); !r.include {
		text = strings.TrimPrefix(text, "- ")
	}
	if len(text) > 1 {
		text, r.foldersOnly = strings.CutSuffix(text, "/")
	}
	r.withFolder = strings.HasSuffix(text, "***")
	switch {
	case strings.HasPrefix(text, "/"), strings.HasPrefix(text, "**"):
	case strings.Contains(text, "**"):
		text = "**/" + text
	default:
		r.components = strings.Count(text, "/") + 1
	}
	if !strings.ContainsAny(text, "*?[") {
		text = strings.ReplaceAll(text, `\`, `\\`) // it escapes only in a pattern with wildcards
	}
	r.glob, err = compile(text)
	return r, err
}

// Excludes reports whether the rules leave out path, which has no slash at either end.
func (rules Rules) Excludes(path string, folder bool) bool {
	rooted := "/" + path
	for i := range rules {
		if rules[i].matches(rooted, folder) {
			return !rules[i].include
		}
	}
	return false
}

func (r *rule) matches(path string, folder bool) bool {
	if r.foldersOnly && !folder {
		return false
	}
	if r.components > 0 {
		start := len(path)
		for range r.components {
			if start = strings.LastIndexByte(path[:start], '/'); start < 0 {
				return false
			}
		}
		path = path[start+1:]
	}
	if r.withFolder && folder {
		path += "/"
	}
	return r.glob.matches(path)
}
