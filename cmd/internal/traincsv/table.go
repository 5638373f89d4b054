package traincsv

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/byteclock/byteclock/internal/textfile"
)

const (
	// maxTitleLines is how far down the header may be.
	maxTitleLines = 50
	maxLineLength = 64 << 10
	// maxRowLength bounds a row, with the empty lines before it.
	maxRowLength = 1 << 20
)

// table reads the rows under a header, however a spreadsheet has saved them.
type table struct {
	rows    *csv.Reader
	source  rowSource
	columns []string
	// above counts the lines up to and including the header.
	above int
	row   []string
	// line is that of the row, counted from the header.
	line int
}

var errLongRow = errors.New("a row is over 1 MiB; is a quote left open?")

// rowSource fails once a row has taken its share, so that one without an end cannot fill the memory.
type rowSource struct {
	io.Reader
	left int
}

func (s *rowSource) Read(p []byte) (int, error) {
	if s.left <= 0 {
		return 0, errLongRow
	}
	n, err := s.Reader.Read(p)
	s.left -= n
	return n, err
}

// openTable finds the first line that names all the required columns.
func openTable(r io.Reader, required ...string) (*table, error) {
	text := bufio.NewReaderSize(textfile.NewReader(r), maxLineLength)
	problem := fmt.Errorf("no header: expected a line with the columns %s", strings.Join(required, ","))
	mostFound := 0
	for number := 1; number <= maxTitleLines; number++ {
		line, err := text.ReadSlice('\n')
		for _, separator := range ",;\t|" {
			columns := headerNames(string(line), separator)
			missing := slices.DeleteFunc(slices.Clone(required), func(name string) bool { return slices.Contains(columns, name) })
			if len(missing) == 0 {
				t := &table{source: rowSource{Reader: text}, columns: columns, above: number}
				t.rows = newRows(&t.source, separator)
				return t, t.checkDistinct(required)
			}
			if found := len(required) - len(missing); found > mostFound {
				mostFound = found
				problem = fmt.Errorf("line %d: the header lacks %s; expected %s", number, strings.Join(missing, " and "), strings.Join(required, ","))
			}
		}
		switch {
		case errors.Is(err, io.EOF) && number == 1 && len(line) == 0:
			return nil, errors.New("the file is empty")
		case errors.Is(err, io.EOF), errors.Is(err, bufio.ErrBufferFull):
			return nil, problem
		case err != nil:
			return nil, err
		}
	}
	return nil, problem
}

func newRows(r io.Reader, separator rune) *csv.Reader {
	rows := csv.NewReader(r)
	rows.Comma, rows.FieldsPerRecord, rows.ReuseRecord = separator, -1, true
	rows.TrimLeadingSpace = separator != '\t'
	return rows
}

func headerNames(line string, separator rune) []string {
	rows := newRows(strings.NewReader(line), separator)
	rows.LazyQuotes = true
	names, _ := rows.Read() // a line that is not CSV has no names
	for i, name := range names {
		names[i] = columnName(name)
	}
	return names
}

// columnName turns "Send (ns)" into "send_ns".
func columnName(text string) string {
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	return strings.Join(words, "_")
}

func (t *table) checkDistinct(names []string) error {
	for _, name := range names {
		if slices.Contains(t.columns[t.column(name)+1:], name) {
			return fmt.Errorf("line %d: two columns are named %s", t.above, name)
		}
	}
	return nil
}

// column returns -1 for a column that is not there.
func (t *table) column(name string) int { return slices.Index(t.columns, name) }

// next moves to the next row of data, or returns io.EOF.
func (t *table) next() (err error) {
	for {
		t.source.left = maxRowLength
		if t.row, err = t.rows.Read(); errors.Is(err, errLongRow) {
			return fmt.Errorf("after line %d: %w", t.above+t.line, err)
		} else if err != nil {
			if bad, ok := errors.AsType[*csv.ParseError](err); ok {
				return fmt.Errorf("line %d: %w", t.above+bad.StartLine, bad.Err)
			}
			return err
		}
		t.line, _ = t.rows.FieldPos(0)
		last := -1
		for i := range t.row {
			// An end-of-file character is what old Windows tools leave behind.
			if t.row[i] = strings.TrimSpace(strings.TrimSuffix(t.row[i], "\x1a")); t.row[i] != "" {
				last = i
			}
		}
		switch {
		case last < 0 || isComment(t.row[:last+1]) || t.repeatsHeader():
		case last >= len(t.columns):
			return t.errorf("%d fields, but the header has %d", last+1, len(t.columns))
		default:
			return nil
		}
	}
}

// isComment takes care not to skip a row that opens with a spreadsheet's error, such as #REF!.
func isComment(row []string) bool {
	return strings.HasPrefix(row[0], "# ") || len(row) == 1 && strings.HasPrefix(row[0], "#")
}

func (t *table) repeatsHeader() bool {
	cell := t.cell(t.column(columnTrain))
	return cell != "" && cell[0] > '9' && columnName(cell) == columnTrain
}

func (t *table) cell(column int) string {
	if column < 0 || column >= len(t.row) {
		return ""
	}
	return t.row[column]
}

func (t *table) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %w", t.above+t.line, fmt.Errorf(format, args...))
}

// integer reads a cell that must lie between two limits.
func (t *table) integer(column int, least, most int64) (int64, error) {
	name, text := t.columns[column], t.cell(column)
	if text == "" {
		return 0, t.errorf("%s is missing", name)
	}
	value, err := parseInteger(text, name == columnSend || name == columnReceive)
	if err != nil {
		return 0, t.errorf("%s %.40q %w", name, text, err)
	}
	if value < least || value > most {
		return 0, t.errorf("%s %d is not between %d and %d", name, value, least, most)
	}
	return value, nil
}
