// Package textfile reads text as editors and spreadsheets save it: UTF-8 with or
// without a byte-order mark, or UTF-16, with any style of line end. It only reads.
package textfile

import (
	"bufio"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/byteclock/byteclock/internal/units"
)

// maxSize bounds Read, so that a device or a wrong file ends in an error.
const maxSize = 16 * units.MiB

// NewReader returns r's text as UTF-8 with "\n" line ends and no byte-order
// mark. Bytes in a legacy code page pass unchanged.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(4) // an error comes back on the next read
	return transform.NewReader(buffered, transform.Chain(unicode.BOMOverride(unmarked(head)), &lineEnds{}))
}

// unmarked picks the decoder for text without a byte-order mark. Zero bytes
// between the first characters give UTF-16 away.
func unmarked(head []byte) transform.Transformer {
	switch {
	case len(head) < 4:
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	return transform.Nop
}

// Read returns the text of a small file, decoded as by NewReader.
func Read(path string) (string, error) { return ReadAtMost(path, maxSize) }

// ReadAtMost is Read for a file whose text is at most limit bytes.
func ReadAtMost(path string, limit units.Bytes) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(NewReader(file), int64(limit)+1))
	if err != nil {
		return "", err
	}
	if units.Bytes(len(text)) > limit {
		return "", fmt.Errorf("%s is over %d KiB; is it the right file?", path, limit/units.KiB)
	}
	return string(text), nil
}

// lineEnds turns "\r\n" and "\r" into "\n".
type lineEnds struct{ afterReturn bool }

func (l *lineEnds) Reset() { l.afterReturn = false }

func (l *lineEnds) Transform(dst, src []byte, _ bool) (written, read int, err error) {
	for _, b := range src {
		if b != '\n' || !l.afterReturn {
			if written == len(dst) {
				return written, read, transform.ErrShortDst
			}
			dst[written] = b
			if b == '\r' {
				dst[written] = '\n'
			}
			written++
		}
		l.afterReturn = b == '\r'
		read++
	}
	return written, read, nil
}
