package wire

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

var (
	meta    = Meta{Size: 9000, Mode: 0o4755, Seconds: -5, Nanos: 7, Stamp: 1 << 63}
	samples = []Message{
		&Request{Recursive: true, Paths: []string{"a", ""}, Exclude: []string{"*.o"}},
		&Entry{Kind: Link, Several: true, Meta: meta, Name: "\xff\n", Target: "../x"},
		&Total{Bytes: 5}, &Verdict{Action: Check, Offset: 4096, Sum: digest.Sum{Hi: 1, Lo: 2}},
		&Begin{Meta: meta, Offset: 4096}, &Data{Offset: 8192, Length: 3}, &End{Outcome: Same}, &Drop{Index: 3}, &Working{},
		&Report{Files: 1, Failed: 2, Disk: 3, CPU: 4, Problems: []string{"p"}, Notes: []string{"n"}}, &Abort{Reason: "why"},
		&Option{Name: "exclude", Values: []string{"*.o"}}, &Mark{Offset: 4096, Sum: digest.Sum{Lo: 3}}, &Placed{}, &Gone{Path: "a/b"}, &Cause{Name: "denied"},
	}
)

func encode(t testing.TB, message Message, data []byte) []byte {
	var encoded bytes.Buffer
	out := NewWriter(&encoded)
	if err := errors.Join(out.PutWith(message, data), out.Flush()); err != nil {
		t.Fatal(err)
	}
	return encoded.Bytes()
}

func payload(message Message) []byte {
	if data, ok := message.(*Data); ok {
		return make([]byte, data.Length)
	}
	return nil
}

func TestRoundTrip(t *testing.T) {
	for _, want := range samples {
		got, err := NewReader(bytes.NewReader(encode(t, want, payload(want)))).Next()
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

// The bytes are those of the example in docs/file-protocol.md.
func TestLayout(t *testing.T) {
	got := encode(t, &Request{Upload: true, Paths: []string{"in"}}, nil)
	if want := "BCFP\x01Q\x00\x00\x00\x0b\x01\x00\x00\x00\x01\x00\x02in\x00\x00"; string(got) != want {
		t.Errorf("got %q", got)
	}
}

// None of these holds the bytes that it announces: the refusal must not wait for them.
func TestLimitsAreCheckedFirst(t *testing.T) {
	for frame, want := range map[string]string{
		"N\x00\x10\x00\x01":                                 "a frame of",
		"D\x00\x10\x00\x19":                                 "a data frame of",
		"D\x00\x00\x00\x18":                                 "a data frame of",
		"?\x00\x00\x00\x01":                                 "unknown frame type",
		"A\x00\x00\x00\x02\x04\x01":                         "longer than 1024",
		"Q\x00\x00\x00\x05\x00\x00\x00\x10\x01":             "more than 4096 paths",
		"T\x00\x00\x00\x08\xff\x00\x00\x00\x00\x00\x00\x00": "out of range",
		"O\x00\x00\x00\x04\x00\x00\x00\xfb":                 "more than 250 values",
		"W\x00\x00\x00\x01x":                                "left over",
	} {
		_, err := NewReader(strings.NewReader("BCFP\x01" + frame)).Next()
		if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", frame, err, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, message := range samples {
		f.Add(encode(f, message, payload(message)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		in := NewReader(bytes.NewReader(input))
		message, err := in.Next()
		if err != nil {
			return
		}
		if data := payload(message); in.Fill(data) == nil && !bytes.HasPrefix(input[len(magic)+1:], encode(t, message, data)[len(magic)+1:]) {
			t.Errorf("%+v has a second encoding", message)
		}
	})
}
