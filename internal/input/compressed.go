package input

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/therootcompany/xz"

	"github.com/byteclock/byteclock/internal/capture"
)

const (
	// maxWindow bounds the history that a file may ask its decoder to keep. It
	// is the zstd command's own limit, and twice what xz -9 uses.
	maxWindow = 128 << 20
	// readSize is how much is read at a time.
	readSize = 64 << 10
)

// codec is a compression format. Its name is also that of its usual command.
type codec struct {
	name, magic string
	open        func(io.Reader) (io.Reader, error)
}

func openLZ4(r io.Reader) (io.Reader, error) { return lz4.NewReader(r), nil }

var codecs = []codec{
	{"gzip", "\x1f\x8b", func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }},
	{"zstd", "\x28\xb5\x2f\xfd", func(r io.Reader) (io.Reader, error) {
		// With a concurrency of one it starts no goroutine, and needs no closing.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow), zstd.WithDecoderMaxMemory(maxWindow))
	}},
	{"lz4", "\x04\x22\x4d\x18", openLZ4},
	{"lz4", "\x02\x21\x4c\x18", openLZ4},
	{"xz", "\xfd7zXZ\x00", func(r io.Reader) (io.Reader, error) { return xz.NewReader(r, maxWindow) }},
	{"bzip2", "BZh", func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }},
}

func findCodec(head []byte) *codec {
	for i, c := range codecs {
		if bytes.HasPrefix(head, []byte(c.magic)) && !isText(head) {
			return &codecs[i]
		}
	}
	return nil
}

// unpack removes at most one layer of compression, and checks what is under it.
func unpack(source io.Reader) (*bufio.Reader, error) {
	watched := &watcher{Reader: source}
	in := bufio.NewReaderSize(watched, readSize)
	skipMetadata(in)
	head, err := in.Peek(headLen)
	if c := findCodec(head); c != nil {
		d := &decoder{codec: c, source: watched}
		if d.Reader, err = c.open(in); err != nil {
			d.err = d.explain(err)
		}
		in = bufio.NewReaderSize(d, readSize)
		head, err = in.Peek(headLen)
		if inner := findCodec(head); inner != nil {
			return nil, fmt.Errorf("this is compressed twice, with %s and then %s; undo one with %s -d", inner.name, c.name, c.name)
		}
		if len(head) == 0 && errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, fmt.Errorf("the %s file is cut off within its first block", c.name)
		}
	}
	if len(head) == 0 && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return in, refuseForeign(head)
}

// skipMetadata passes the skippable frames that may open a zstd or lz4 file.
// pzstd always writes one.
func skipMetadata(in *bufio.Reader) {
	const skippable, headerLen = 0x184d2a50, 8
	for {
		head, err := in.Peek(headerLen)
		if err != nil || binary.LittleEndian.Uint32(head)&^0xf != skippable {
			return
		}
		_, _ = in.Discard(headerLen + int(binary.LittleEndian.Uint32(head[4:]))) // The next read repeats an error.
	}
}

// watcher repeats a source's first error, and keeps it to tell it from a decoder's own.
type watcher struct {
	io.Reader
	err error
}

func (w *watcher) Read(p []byte) (n int, err error) {
	if w.err == nil {
		n, w.err = w.Reader.Read(p)
	}
	return n, w.err
}

// decoder gives every codec's errors the same meanings, and repeats the first.
// A stream that ends early gives io.ErrUnexpectedEOF.
type decoder struct {
	io.Reader
	codec  *codec
	source *watcher
	err    error
}

func (d *decoder) Read(p []byte) (n int, err error) {
	if d.err == nil {
		if n, err = d.Reader.Read(p); err != nil {
			d.err = d.explain(err)
		}
	}
	return n, d.err
}

func (d *decoder) explain(err error) error {
	switch {
	case d.source.err != nil && !errors.Is(d.source.err, io.EOF):
		return d.source.err
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, xz.ErrBuf):
		return io.ErrUnexpectedEOF
	case errors.Is(err, io.EOF):
		return io.EOF
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded), errors.Is(err, xz.ErrMemlimit):
		return fmt.Errorf("its %s window is over the limit of %d MiB; decompress it with %s and pipe it in", d.codec.name, maxWindow>>20, d.codec.name)
	}
	return corruption{fmt.Errorf("its %s data is corrupt (%w)", d.codec.name, err)}
}

// corruption lets a capture's reader keep the packets that came before it.
type corruption struct{ error }

func (corruption) Is(target error) bool { return target == capture.ErrDamaged }
