package traincsv

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/byteclock/byteclock/estimator"
)

const plain = "train,send_ns,recv_ns,bytes\n0,1000000,5002000,1538\n0,1012000,,1538\n1,2000000,6002000,9038\n"

var plainTrains = [][]estimator.Probe{
	{{Sent: 1000000, Arrived: 5002000, Size: 1538}, {Sent: 1012000, Size: 1538, Lost: true}},
	{{Sent: 2000000, Arrived: 6002000, Size: 9038}},
}

func readAll(text string) (trains [][]estimator.Probe, err error) {
	for train, err := range Read(strings.NewReader(text)) {
		if err != nil {
			return nil, err
		}
		trains = append(trains, train.Probes)
	}
	return trains, nil
}

func TestWriterWritesThePlainForm(t *testing.T) {
	var text strings.Builder
	if err := NewWriter(&text).Write(plainTrains...); err != nil || text.String() != plain {
		t.Errorf("wrote %q, %v", text.String(), err)
	}
}

func TestSpreadsheetFormsReadAlike(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
	for name, text := range map[string]string{
		"plain":      plain,
		"BOM, CRLF":  "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"UTF-16":     utf16,
		"semicolons": "sep=;\n" + strings.ReplaceAll(plain, ",", ";"),
		"title":      "Trains of \"Monday,,,\n\n" + strings.ReplaceAll(plain, "\n", "\n,,,\n"),
		"columns":    "Bytes, Note, Recv (ns), Train, SEND_NS\n1538,x,NA,0,1012000\n1538,,5002000,0,1000000\n9038,,6002000,1,2000000",
		"numbers":    "train;send_ns;recv_ns;bytes\n0;1.000.000;5 002 000;1.538\n0;1012000,00;;1538,0\n1;2,000000E+06;\"6,002,000\";9038\n",
	} {
		if got, err := readAll(text); err != nil || !reflect.DeepEqual(got, plainTrains) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                                   "empty",
		"0,1,2,1500\n":                       "no header",
		"title\ntrain,send_ns,bytes\n":       "line 2: the header lacks recv_ns",
		"train,send_ns,recv_ns,bytes\n":      "no rows",
		"train,send_ns,recv_ns,bytes,Bytes":  "two columns are named bytes",
		"title\n" + plain + "1,x,5,1500\n":   `line 6: send_ns "x" is not a whole number`,
		plain + "1,3000000,1.83E+11,1500\n":  "line 5: recv_ns \"1.83E+11\" has lost digits",
		plain + "#REF!,3000000,5,1500\n":     `line 5: train "#REF!"`,
		plain + "1,12.345,5,1500\n":          "decimal mark or a thousands separator",
		plain + "1,0.05,5,1500\n":            "times are in nanoseconds",
		plain + "1,3000000,5\n":              "line 5: bytes is missing",
		plain + "1,3,000,000,5,1500\n":       "line 5: 6 fields",
		plain + "1,3000000,5,-1\n":           "bytes -1 is not between",
		plain + "0,3000000,5,1500\n":         "line 5: train 0 appears again",
		plain + "1,\"3000000,5,1500\n":       "line 5",
		"version," + plain[:28] + "2,0,1,2,": "format version",
	} {
		if _, err := readAll(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(plain)
	f.Fuzz(func(t *testing.T, text string) {
		trains, err := readAll(text)
		if err != nil {
			return
		}
		var written strings.Builder
		_ = NewWriter(&written).Write(trains...)
		if again, err := readAll(written.String()); err != nil || !reflect.DeepEqual(again, trains) {
			t.Errorf("read %v, then %v, %v", trains, again, err)
		}
	})
}
