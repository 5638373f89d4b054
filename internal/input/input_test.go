package input

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/capture"
)

// The formats' own tools are the judges.
var compressors = []string{"gzip", "zstd", "pzstd -q -p1", "lz4 -B4", "lz4 -B4 -BD", "xz -1", "xz -1 --block-size=50000", "bzip2 -1"}

func compress(t testing.TB, command string, data []byte) []byte {
	t.Helper()
	words := strings.Fields(command)
	cmd := exec.Command(words[0], append(words[1:], "-c")...)
	cmd.Stdin = bytes.NewReader(data)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v; scripts/setup installs it", command, err)
	}
	return out
}

func read(file []byte) ([]byte, error) {
	in, err := unpack(bytes.NewReader(file))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(in)
}

func TestEveryCodecWholeJoinedCutAndCorrupt(t *testing.T) {
	data, random := make([]byte, 300_000), rand.New(rand.NewPCG(1, 1))
	for i := range data {
		data[i] = 'a' + byte(random.IntN(3))
	}
	for _, command := range compressors {
		file := compress(t, command, data)
		if got, err := read(slices.Concat(file, compress(t, command, []byte("end")))); err != nil || string(got) != string(data)+"end" {
			t.Errorf("%s: read %d bytes, %v", command, len(got), err)
		}
		got, err := read(file[:len(file)*9/10])
		if !errors.Is(err, io.ErrUnexpectedEOF) || len(got) < len(data)/3 || !bytes.HasPrefix(data, got) {
			t.Errorf("%s, cut: read %d bytes, %v", command, len(got), err)
		}
		file[len(file)/2] ^= 0x55
		if _, err := read(file); !errors.Is(err, capture.ErrDamaged) && !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%s, corrupt: %v", command, err)
		}
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	text := []byte("train,seq\n")
	for want, file := range map[string][]byte{
		"zstd window is over the limit": compress(t, "zstd -1 --long=28", text),
		"xz window is over the limit":   compress(t, "xz --lzma2=dict=192MiB,mf=hc3", text),
		"with xz and then gzip":         compress(t, "gzip", compress(t, "xz -1", text)),
		"cut off within its first":      compress(t, "bzip2", text)[:20],
		"snoop capture":                 compress(t, "gzip", []byte("snoop\x00\x00\x00\x00\x00\x00\x02")),
		"tar archive":                   append(make([]byte, 257), "ustar\x0000"...),
		"text that tcpdump prints":      []byte("10:01:02.123456 IP 192.0.2.1.80 > 192.0.2.2.4000: Flags [.]\n"),
	} {
		if _, err := read(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTextThatBeginsLikeAFormatIsText(t *testing.T) {
	for _, text := range []string{"LOGGER,train\n", "BZh9.txt\n", "RTSS\r\n", ""} {
		if got, err := read([]byte(text)); err != nil || string(got) != text {
			t.Errorf("%q: %q, %v", text, got, err)
		}
	}
}

func TestAnEndedContextEndsTheWaitForAFIFO(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Open(ctx, path); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	if writer, err := os.OpenFile(path, os.O_WRONLY, 0); err == nil {
		writer.Close()
	}
}

func FuzzUnpack(f *testing.F) {
	for _, command := range compressors {
		f.Add(compress(f, command, []byte("train,seq\n1,1\n1,2\n1,3\n")))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		in, err := unpack(bytes.NewReader(file))
		if err != nil {
			return
		}
		if _, err = io.CopyN(io.Discard, in, 1<<20); err != nil {
			if _, again := in.ReadByte(); !errors.Is(again, err) {
				t.Errorf("%v was followed by %v", err, again)
			}
		}
	})
}
