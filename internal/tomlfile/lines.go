package tomlfile

import (
	"fmt"
	"strconv"
	"strings"
)

// This file walks the text before the TOML library does, for two reasons. The
// library keeps one position for each key name, so it cannot tell the elements
// of an array apart. And it copies a key's whole path at every level, so that a
// few kilobytes of nesting take it gigabytes. Syntax errors are left to it.

// Limits far beyond any file that means something to us.
const (
	maxDepth  = 16  // of tables, arrays and dotted keys together
	maxPath   = 256 // bytes in a key with the names of its tables
	maxValues = 250_000
)

type walker struct {
	token, rest string
	line        int
	lines       map[string]int
	// tables counts the elements so far of each array of tables.
	tables        map[string]int
	depth, values int
	// excess is the first limit that was passed. It ends the walk.
	excess *Error
}

// keyLines maps each path, such as "flow[1].rate", to its first line.
func keyLines(text string) (map[string]int, *Error) {
	w := walker{line: 1, lines: map[string]int{}, tables: map[string]int{}}
	w.token, w.rest = cutToken(text)
	table := ""
	for w.skipBlank() != "" {
		if w.accept("[") {
			table = w.header()
		} else {
			w.pair(table)
		}
	}
	return w.lines, w.excess
}

// cutToken splits off a comment, a string, a mark, a line end or a bare word.
func cutToken(text string) (token, rest string) {
	const blanks, marks = " \t\r\f", "\n[]{}=,."
	text = strings.TrimLeft(text, blanks)
	end := 1
	switch {
	case text == "":
		return "", ""
	case text[0] == '#':
		end = strings.IndexByte(text, '\n')
	case text[0] == '"' || text[0] == '\'':
		end = stringEnd(text)
	case strings.IndexByte(marks, text[0]) < 0:
		end = strings.IndexAny(text, blanks+marks+`#"'`)
	}
	if end < 0 {
		end = len(text)
	}
	return text[:end], text[end:]
}

// stringEnd returns the length of the string that text starts with.
func stringEnd(text string) int {
	quote := text[:1]
	if long := strings.Repeat(quote, 3); strings.HasPrefix(text, long) {
		quote = long
	}
	for i := len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\\' && text[0] == '"':
			i++
		case text[i] == '\n' && len(quote) == 1:
			return i
		case strings.HasPrefix(text[i:], quote) && len(quote) == 1:
			return i + 1
		case strings.HasPrefix(text[i:], quote):
			return len(text) - len(strings.TrimLeft(text[i:], text[:1])) // the text may end in quotes of its own
		}
	}
	return len(text)
}

func (w *walker) next() string {
	text := w.token
	w.line += strings.Count(text, "\n")
	w.token, w.rest = cutToken(w.rest)
	return text
}

func (w *walker) accept(text string) bool { return w.token == text && w.next() != "" }

// skipBlank passes line ends, comments and commas, and returns what follows.
func (w *walker) skipBlank() string {
	for w.token == "\n" || w.token == "," || strings.HasPrefix(w.token, "#") {
		w.next()
	}
	return w.token
}

// enter goes one level down, to path.
func (w *walker) enter(path string) string {
	w.depth++
	w.values++
	switch {
	case w.depth > maxDepth:
		w.refuse("tables, arrays and dotted keys nest more than %d deep", maxDepth)
	case len(path) > maxPath:
		w.refuse("a key, with the names of its tables, is longer than %d bytes", maxPath)
	case w.values > maxValues:
		w.refuse("the file holds more than %d keys and values", maxValues)
	case w.lines[path] == 0:
		w.lines[path] = w.line
	}
	return path
}

func (w *walker) refuse(format string, limit int) {
	if w.excess == nil {
		w.excess = &Error{Line: w.line, Err: fmt.Errorf(format, limit)}
	}
	w.token, w.rest = "", ""
}

func (w *walker) key(table string) string {
	for {
		name := w.next()
		if unquoted, err := strconv.Unquote(name); err == nil {
			name = unquoted
		} else if len(name) >= 2 && name[0] == '\'' {
			name = name[1 : len(name)-1]
		}
		table = w.enter(join(table, name))
		if !w.accept(".") {
			return table
		}
		if count := w.tables[table]; count > 0 {
			table = element(table, count-1)
		}
	}
}

func (w *walker) header() string {
	w.depth = 0
	array := w.accept("[")
	table := w.key("")
	if array {
		w.tables[table]++
		table = w.enter(element(table, w.tables[table]-1))
		w.accept("]")
	}
	w.accept("]")
	return table
}

func (w *walker) pair(table string) {
	depth := w.depth
	path := w.key(table)
	w.accept("=")
	w.value(path)
	w.depth = depth
}

func (w *walker) value(path string) {
	switch w.next() {
	case "[":
		for i := 0; w.skipBlank() != "" && !w.accept("]"); i++ {
			w.value(w.enter(element(path, i)))
			w.depth--
		}
	case "{":
		for w.skipBlank() != "" && !w.accept("}") {
			w.pair(path)
		}
	default:
		for w.token != "" && !strings.ContainsAny(w.token[:1], "\n,]}#") {
			w.next()
		}
	}
}

func element(array string, i int) string { return fmt.Sprintf("%s[%d]", array, i) }
