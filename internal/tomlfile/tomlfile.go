// Package tomlfile loads TOML strictly. Every mistake is reported with its file and
// line, and an unknown key with the nearest valid name. It reads only the file that
// it is given.
//
// Only struct fields with a toml tag are read; an untagged embedded struct
// lends its fields. What a field holds beforehand is its default. Besides the
// plain kinds, slices, maps and pointers, a field may be a time.Duration, a
// Path, a toml.Unmarshaler or an encoding.TextUnmarshaler. Two optional methods
// are called on each struct that the file mentions: SetDefaults() on a new
// element of a slice, map or pointer, and Validate() error once it is filled.
//
// Any file may start with "version = 1".
package tomlfile

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"

	"github.com/byteclock/byteclock/internal/textfile"
)

const version = "1"

// Path is a file name. A relative one is resolved against the TOML file's
// folder, and "~/" against the user's home.
type Path string

// Error is a file that cannot be used.
type Error struct {
	File string
	// Line is zero if no line is at fault.
	Line int
	// Key is the whole path to the value, as in "serve.keys[1].root".
	Key string
	Err error
}

func (e *Error) Error() string {
	var text strings.Builder
	if e.Line > 0 {
		fmt.Fprintf(&text, "%s:%d: ", e.File, e.Line)
	} else if e.File != "" {
		text.WriteString(e.File + ": ")
	}
	if e.Key != "" {
		text.WriteString(index.ReplaceAllString(e.Key, "") + ": ")
	}
	return text.String() + e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

var index = regexp.MustCompile(`\[\d+\]`)

// Invalid blames a key, so that the error gains its line. In a Validate method
// the key is relative to that struct: "rate", or "keys[2].name" counted from 0.
func Invalid(key, format string, args ...any) error {
	return &Error{Key: key, Err: fmt.Errorf(format, args...)}
}

// File is parsed TOML.
type File struct {
	name   string
	values map[string]any
	lines  map[string]int
	// topLevel and sections are the names that are valid outside any table.
	topLevel map[string][]int
	sections []string
}

// Load reads the file at path into the struct that into points to.
func Load(path string, into any) error {
	file, err := Read(path)
	if err != nil {
		return err
	}
	return file.Decode(into)
}

// Read parses the file at path.
func Read(path string) (*File, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, &Error{Err: err}
	}
	return Parse(path, text)
}

// Parse parses text as if it were the named file.
func Parse(name, text string) (*File, error) {
	text, err := dropLegacyComments(name, text)
	if err != nil {
		return nil, err
	}
	lines, excess := keyLines(text)
	if excess != nil {
		excess.File = name
		return nil, excess
	}
	file := &File{name: name, lines: lines}
	if _, err := toml.Decode(text, &file.values); err != nil {
		return nil, syntaxError(name, text, err)
	}
	if given, ok := file.values["version"]; ok && numeral(given) != version {
		return nil, file.Locate(Invalid("version", "this release reads version = %s, not %#v", version, given))
	}
	delete(file.values, "version")
	return file, nil
}

// dropLegacyComments forgives a legacy code page in comments, where it cannot
// be misread, and nowhere else.
func dropLegacyComments(name, text string) (string, error) {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if utf8.ValidString(line) {
			continue
		}
		hash := strings.IndexByte(line, '#')
		if hash < 0 || !utf8.ValidString(line[:hash]) || strings.Count(line[:hash], `"`)%2+strings.Count(line[:hash], `'`)%2 > 0 {
			return "", &Error{File: name, Line: i + 1, Err: errors.New("this line is not UTF-8; save the file as UTF-8")}
		}
		lines[i] = line[:hash]
	}
	return strings.Join(lines, "\n"), nil
}

var bareValue = regexp.MustCompile(`^\s*([\w.-]+)\s*=\s*([^\s"'\[{#][^"#]*?)\s*(#.*)?$`)

func syntaxError(name, text string, err error) error {
	var parse toml.ParseError
	if !errors.As(err, &parse) {
		return &Error{File: name, Err: err}
	}
	message, lines := parse.Message, strings.Split(text, "\n")
	number := strings.Count(text[:min(max(parse.Position.Start, 0), len(text))], "\n") + 1
	line := lines[number-1]
	match := bareValue.FindStringSubmatch(line)
	switch {
	case strings.Contains(message, "already"):
	case strings.ContainsAny(line, "\u00a0\u202f\u200b\ufeff"):
		message = "this line holds a no-break or invisible space, as text copied from a web page may; retype it"
	case strings.ContainsAny(line, "“”‘’"):
		message += `; use straight quotes (")`
	case strings.Contains(message, "escape"):
		message += "; put text with backslashes in single quotes"
	case match != nil && (strings.EqualFold(match[2], "true") || strings.EqualFold(match[2], "false")):
		message += "; write " + strings.ToLower(match[2])
	case match != nil:
		message = fmt.Sprintf("text and values with units need quotes: %s = %q", match[1], match[2])
	}
	return &Error{File: name, Line: number, Err: errors.New(message)}
}

// Decode fills the struct that into points to.
func (f *File) Decode(into any) error { return f.DecodeSections(into, nil) }

// DecodeSections is Decode for a file with further top-level keys, each of
// which goes where its pointer in sections says.
func (f *File) DecodeSections(into any, sections map[string]any) error {
	top := reflect.ValueOf(into).Elem()
	f.topLevel, f.sections = fieldsOf(top.Type()), slices.Sorted(maps.Keys(sections))
	rest := maps.Clone(f.values)
	maps.DeleteFunc(rest, func(name string, _ any) bool { return sections[name] != nil })
	if err := f.decodeStruct("", rest, top); err != nil {
		return err
	}
	for _, name := range f.inOrder("", f.values) {
		if section := sections[name]; section != nil {
			if err := f.decode(name, f.values[name], reflect.ValueOf(section).Elem()); err != nil {
				return err
			}
		}
	}
	return nil
}

// Locate adds the file and line to an error from Invalid that names a whole path.
func (f *File) Locate(err error) error { return f.locate("", err) }

func (f *File) locate(key string, err error) error {
	if err == nil {
		return nil
	}
	if blamed := (*Error)(nil); errors.As(err, &blamed) && blamed.File == "" {
		key, err = join(key, blamed.Key), blamed.Err
	}
	// A key that is missing is blamed on the table that should hold it.
	at := key
	for f.lines[at] == 0 && at != "" {
		at = at[:max(0, strings.LastIndexAny(at, ".["))]
	}
	return &Error{File: f.name, Line: f.lines[at], Key: key, Err: err}
}

func join(table, key string) string {
	if table == "" || key == "" {
		return table + key
	}
	return table + "." + key
}
