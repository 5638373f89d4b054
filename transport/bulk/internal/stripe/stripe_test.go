package stripe

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func pipes(lanes int) (near, far []net.Conn) {
	for range lanes {
		a, b := net.Pipe()
		near, far = append(near, a), append(far, b)
	}
	return near, far
}

func piece(offset int64, data []byte) disk.Piece {
	p, _ := disk.FillPiece(offset, len(data), func(into []byte, _ int64) (int, error) { return copy(into, data), nil })
	return p
}

func TestStreamKeepsItsOrder(t *testing.T) {
	near, far := pipes(4)
	out, in := Join(near), Join(far)
	defer out.Close()
	defer in.Close()
	data, random := make([]byte, 4<<20), rand.NewChaCha8([32]byte{})
	_, _ = random.Read(data)
	go func() {
		for rest := data; len(rest) > 0; {
			text := min(1+int(random.Uint64()%(2*maxText)), len(rest))
			attached := min(int(random.Uint64()%3)*5000, len(rest)-text)
			out.Attach(piece(0, rest[text:text+attached]))
			_, _ = out.Write(rest[:text])
			rest = rest[text+attached:]
		}
	}()
	got := make([]byte, len(data))
	if _, err := io.ReadFull(in, got); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("the stream differs (%v)", err)
	}
}

// A piece is summed by its lane, and reaches the reader in the buffer that the lane filled.
func TestPiecesAreHandedOverWhole(t *testing.T) {
	near, far := pipes(2)
	out, in := Join(near), Join(far)
	defer out.Close()
	defer in.Close()
	sent := piece(8192, []byte("data"))
	out.Attach(sent)
	_, _ = out.Write([]byte("text"))
	if n, _ := in.Read(make([]byte, 100)); n != 4 {
		t.Fatalf("read %d bytes", n)
	}
	if _, ok := in.Take(0, 4); ok {
		t.Error("a sum for another offset was handed over")
	}
	if got, ok := in.Take(8192, 4); !ok || got.Sum != sent.Sum || string(got.Data()) != "data" {
		t.Errorf("got %+v", got)
	}
}

// Lanes share nothing while a stripe is under way: with one stuck, each other carries a whole stripe.
func TestLanesDoNotWaitForEachOther(t *testing.T) {
	near, far := pipes(4)
	out := Join(near)
	defer out.Close()
	const size = 1 << 20
	for range near {
		out.Attach(piece(0, make([]byte, size)))
		_, _ = out.Write([]byte("x"))
	}
	nearer, farther := pipes(4)
	in := Join(farther)
	defer in.Close()
	for i := len(far) - 1; i >= 0; i-- { // the first stripe moves last
		_ = nearer[i].SetDeadline(time.Now().Add(20 * time.Second))
		_ = far[i].SetDeadline(time.Now().Add(20 * time.Second))
		if _, err := io.CopyN(nearer[i], far[i], headerSize+1+size); err != nil {
			t.Fatalf("lane %d: %v", i, err)
		}
	}
	if _, err := io.CopyN(io.Discard, in, 4*(1+size)); err != nil {
		t.Fatal(err)
	}
}

func TestReadGoesOnAfterItsDeadline(t *testing.T) {
	near, far := pipes(2)
	out, in := Join(near), Join(far)
	defer out.Close()
	defer in.Close()
	time.AfterFunc(time.Millisecond, func() { _ = in.SetReadDeadline(time.Now()) })
	if _, err := in.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	_ = in.SetReadDeadline(time.Time{})
	_, _ = out.Write([]byte("x"))
	if n, err := in.Read(make([]byte, 1)); n != 1 {
		t.Fatal(err)
	}
}

// A recording is a lane that says its piece.
type recording struct {
	net.Conn
	said io.Reader
}

func (r recording) Read(data []byte) (int, error) { return r.said.Read(data) }
func (recording) SetDeadline(time.Time) error     { return nil }

func replay(lanes ...[]byte) (string, error) {
	var conns []net.Conn
	for _, said := range lanes {
		conns = append(conns, recording{said: bytes.NewReader(said)})
	}
	in := Join(conns)
	defer in.Close()
	got, err := io.ReadAll(in)
	return string(got), err
}

func encode(number uint64, text string) []byte {
	s := stripe{number: number, text: []byte(text)}
	return append(s.appendHeader(nil), text...)
}

func TestBrokenLanes(t *testing.T) {
	for want, lanes := range map[string][][]byte{
		"a stripe is missing": {encode(0, "a"), encode(2, "c")},
		"stripe 0 twice":      {encode(0, "a"), encode(0, "a")},
		"unexpected EOF":      {encode(0, "abc")[:headerSize], nil},
		"a stripe of 0":       {encode(0, ""), nil},
		"a stripe of 65537":   {encode(0, strings.Repeat("a", maxText+1)), nil},
	} {
		if got, err := replay(lanes...); err == nil || !strings.Contains(err.Error(), want) || len(got) > 1 {
			t.Errorf("got %.9q, %v; want %s", got, err, want)
		}
	}
}

// Whatever the lanes say, reading ends; and where it ends well, their order does not matter.
func FuzzLanes(f *testing.F) {
	withPiece := stripe{number: 1, text: []byte("b"), piece: disk.Piece{Length: 2}}
	f.Add(slices.Concat(encode(0, "a"), encode(2, "e")), append(withPiece.appendHeader(nil), "bcd"...))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		got, err := replay(a, b)
		if again, errAgain := replay(b, a); (err == nil) != (errAgain == nil) || err == nil && got != again || len(got) > len(a)+len(b) {
			t.Errorf("%q, %v; and then %q, %v", got, err, again, errAgain)
		}
	})
}
