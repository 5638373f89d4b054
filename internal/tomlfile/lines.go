package tomlfile

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// The TOML library keeps one position for each key name, so it cannot tell the
// elements of an array apart. This file walks text that the library has
// accepted, only to note where each key stands.

var token = regexp.MustCompile(`(?s)#[^\n]*|"""(?:\\.|[^\\])*?"{3,5}|'''.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|[\n\[\]{}=,.]|[^\s\[\]{}=,.#"']+`)

type walker struct {
	tokens []string
	line   int
	lines  map[string]int
	// tables counts the elements so far of each array of tables.
	tables map[string]int
}

// keyLines maps each path, such as "flow[1].rate", to its first line.
func keyLines(text string) map[string]int {
	w := walker{tokens: token.FindAllString(text, -1), line: 1, lines: map[string]int{}, tables: map[string]int{}}
	table := ""
	for w.skipBlank() != "" {
		if w.accept("[") {
			table = w.header()
		} else {
			w.pair(table)
		}
	}
	return w.lines
}

func (w *walker) peek() string {
	if len(w.tokens) == 0 {
		return ""
	}
	return w.tokens[0]
}

func (w *walker) next() string {
	text := w.peek()
	w.line += strings.Count(text, "\n")
	w.tokens = w.tokens[min(1, len(w.tokens)):]
	return text
}

func (w *walker) accept(text string) bool { return w.peek() == text && w.next() != "" }

// skipBlank passes line ends, comments and commas, and returns what follows.
func (w *walker) skipBlank() string {
	for w.peek() == "\n" || w.peek() == "," || strings.HasPrefix(w.peek(), "#") {
		w.next()
	}
	return w.peek()
}

func (w *walker) note(path string) string {
	if w.lines[path] == 0 {
		w.lines[path] = w.line
	}
	return path
}

func (w *walker) key(table string) string {
	for {
		name := w.next()
		if unquoted, err := strconv.Unquote(name); err == nil {
			name = unquoted
		}
		table = w.note(join(table, strings.Trim(name, "'")))
		if !w.accept(".") {
			return table
		}
		if count := w.tables[table]; count > 0 {
			table = element(table, count-1)
		}
	}
}

func (w *walker) header() string {
	array := w.accept("[")
	table := w.key("")
	if array {
		w.tables[table]++
		table = w.note(element(table, w.tables[table]-1))
		w.accept("]")
	}
	w.accept("]")
	return table
}

func (w *walker) pair(table string) {
	path := w.key(table)
	w.accept("=")
	w.value(path)
}

func (w *walker) value(path string) {
	switch w.next() {
	case "[":
		for i := 0; w.skipBlank() != "" && !w.accept("]"); i++ {
			w.value(w.note(element(path, i)))
		}
	case "{":
		for w.skipBlank() != "" && !w.accept("}") {
			w.pair(path)
		}
	default:
		for w.peek() != "" && !strings.ContainsAny(w.peek()[:1], "\n,]}#") {
			w.next()
		}
	}
}

func element(array string, i int) string { return fmt.Sprintf("%s[%d]", array, i) }
