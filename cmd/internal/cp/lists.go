package cp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/byteclock/byteclock/internal/input"
	"github.com/byteclock/byteclock/internal/textfile"
)

// Limits on a list, within those of the file protocol.
const (
	maxLine  = 4095
	maxList  = 60 << 20
	lineCost = 17
)

// doubts are oddities in a list that draw a warning. A name can hold any byte, so each may be
// meant, but an editor is the likelier cause.
var doubts = []struct {
	applies func(line string) bool
	text    string
}{
	{func(line string) bool { return strings.TrimSpace(line) != line }, "begins or ends with a blank, which counts as part of the name"},
	{func(line string) bool { return !utf8.ValidString(line) }, "is not UTF-8, so it matches no name that is; save the list as UTF-8"},
}

// A filter is a pattern, or a file of them. Their order matters.
type filter struct {
	text   string
	isFile bool
}

func (j *copyJob) addFilter(prefix string, isFile bool) func(string) error {
	return func(text string) error {
		j.filters = append(j.filters, filter{prefix + text, isFile})
		return nil
	}
}

func (j *copyJob) readLists(ctx context.Context, notef func(string, ...any)) (err error) {
	inputTaken := j.readsInput()
	read := func(flag, path string) ([]string, error) {
		if path == "-" && inputTaken {
			return nil, fmt.Errorf("%s: standard input is in use already", flag)
		}
		inputTaken = inputTaken || path == "-"
		lines, err := readList(ctx, path, j.from0)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		for _, doubt := range doubts {
			if i := slices.IndexFunc(lines, doubt.applies); i >= 0 && !j.from0 {
				notef("byteclock: %s: %q %s", flag, lines[i], doubt.text)
			}
		}
		return lines, nil
	}
	for _, f := range j.filters {
		patterns := []string{f.text}
		if f.isFile {
			if patterns, err = read("--exclude-from", f.text); err != nil {
				return err
			}
		}
		j.Exclude = append(j.Exclude, patterns...)
	}
	if err := j.Validate(); err != nil {
		return fmt.Errorf("--exclude: %w", err)
	}
	if j.filesFrom == "" {
		return nil
	}
	j.Only, err = read("--files-from", j.filesFrom)
	for _, path := range j.Only {
		if slices.Contains(strings.Split(path, "/"), "..") {
			return fmt.Errorf("--files-from: %q leaves the source; no part of a path may be \"..\"", path)
		}
	}
	return err
}

// readList returns a file's lines, never nil. A blank line and, as in rsync, one
// that begins with # or ; are passed over. Lines that end in NUL are all taken as they are.
func readList(ctx context.Context, path string, from0 bool) ([]string, error) {
	in, err := input.Open(ctx, path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	text, end := io.Reader(in), byte(0)
	if !from0 {
		text, end = textfile.NewReader(in), '\n'
	}
	scanner := bufio.NewScanner(text)
	scanner.Buffer(nil, maxLine+1)
	scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		if line, _, found := bytes.Cut(data, []byte{end}); found || atEOF && len(data) > 0 {
			return min(len(line)+1, len(data)), line, nil
		}
		return 0, nil, nil
	})
	lines, number, size := []string{}, 1, 0
	for ; scanner.Scan(); number++ {
		line := scanner.Text()
		switch size += lineCost + len(line); {
		case size > maxList:
			return nil, fmt.Errorf("%s is too long; split it at line %d", in.Name, number)
		case strings.Contains(line, "\x00"):
			return nil, fmt.Errorf("%s: line %d holds a NUL; add --from0 if its lines end so", in.Name, number)
		case line != "" && (from0 || strings.TrimSpace(line) != "" && line[0] != '#' && line[0] != ';'):
			lines = append(lines, line)
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return nil, fmt.Errorf("%s: line %d is longer than %d bytes; add --from0 if its lines end in NUL", in.Name, number, maxLine)
	}
	return lines, scanner.Err()
}
