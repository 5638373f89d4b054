package wire

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	magic       = "BCFP"
	frameHeader = 5
	bufferSize  = 64 << 10
)

// A Reader decodes one direction of a transfer.
type Reader struct {
	in      *bufio.Reader
	version atomic.Uint32
	scratch []byte
	codec   codec
}

// NewReader reads frames from in.
func NewReader(in io.Reader) *Reader { return &Reader{in: bufio.NewReaderSize(in, bufferSize)} }

func (r *Reader) read(n int) ([]byte, error) {
	r.scratch = slices.Grow(r.scratch[:0], n)[:n]
	return r.scratch, r.Fill(r.scratch)
}

// Version is the version with which the peer opened, or 0 before it has. Any
// goroutine may ask.
func (r *Reader) Version() int { return int(r.version.Load()) }

// Greeting reads the peer's opening bytes, unless that has been done.
func (r *Reader) Greeting() error {
	if r.Version() != 0 {
		return nil
	}
	greeting, err := r.read(len(magic) + 1)
	if err != nil {
		return err
	}
	version := greeting[len(magic)]
	switch {
	case string(greeting[:len(magic)]) != magic:
		return Violation("the peer speaks something else")
	case version < 1 || version > Latest:
		return fmt.Errorf("%w: the peer speaks version %d of the file protocol and this end version %d; upgrade the older one", ErrVersion, version, Latest)
	}
	r.version.Store(uint32(version))
	return nil
}

// Next returns the next message. After a Data, the caller must Fill its Length.
func (r *Reader) Next() (Message, error) {
	if err := r.Greeting(); err != nil {
		return nil, err
	}
	header, err := r.read(frameHeader)
	if err != nil {
		return nil, err
	}
	message, length := newMessage(header[0]), int64(binary.BigEndian.Uint32(header[1:]))
	if message == nil {
		return nil, Violation("unknown frame type %#x", header[0])
	}
	if data, ok := message.(*Data); ok {
		if length <= dataHeader || length > dataHeader+MaxData {
			return nil, Violation("a data frame of %d bytes", length)
		}
		data.Length, length = int(length-dataHeader), dataHeader
	}
	if length > maxFrame {
		return nil, Violation("a frame of %d bytes", length)
	}
	body, err := r.read(int(length))
	if err != nil {
		return nil, err
	}
	r.codec = codec{decoding: true, bytes: body}
	message.code(&r.codec)
	r.codec.require(len(r.codec.bytes) == 0, "bytes left over in a frame")
	return message, r.codec.err
}

// Fill reads file bytes. Large pieces bypass the Reader's own buffer.
func (r *Reader) Fill(data []byte) error {
	_, err := io.ReadFull(r.in, data)
	return err
}

// Drained reports whether the Reader holds nothing beyond what it has returned.
func (r *Reader) Drained() bool { return r.in.Buffered() == 0 }

// A Writer encodes one direction of a transfer. Goroutines may share it.
type Writer struct {
	mu      sync.Mutex
	out     *bufio.Writer
	codec   codec
	greeted bool
}

// NewWriter writes frames to out.
func NewWriter(out io.Writer) *Writer { return &Writer{out: bufio.NewWriterSize(out, bufferSize)} }

// Greet queues the opening bytes. Without it, the first frame opens with version 1.
func (w *Writer) Greet(version byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.greet(version)
}

func (w *Writer) greet(version byte) {
	if !w.greeted {
		w.greeted = true
		_, _ = w.out.Write(append([]byte(magic), version)) // it only fills the buffer
	}
}

// Put queues a message.
func (w *Writer) Put(message Message) error { return w.PutWith(message, nil) }

// PutWith queues a Data message and its file bytes.
func (w *Writer) PutWith(message Message, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.put(message, len(data)); err != nil {
		return err
	}
	if len(data) >= bufferSize {
		_ = w.out.Flush() // an empty buffer lets the data through uncopied
	}
	_, err := w.out.Write(data)
	return err
}

// PutApart sends a Data message whose file bytes the stream gets in another
// way. attach is called just before the write that they must follow.
func (w *Writer) PutApart(message Message, length int, attach func()) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.put(message, length); err != nil {
		return err
	}
	attach()
	return w.out.Flush()
}

// put queues a frame but for its last bytes, of which there are that many.
func (w *Writer) put(message Message, more int) error {
	w.codec = codec{bytes: append(w.codec.bytes[:0], make([]byte, frameHeader)...)}
	frameType := message.code(&w.codec)
	frame := w.codec.bytes
	if w.codec.require(len(frame)-frameHeader <= maxFrame, "more than 1 MiB of paths and patterns"); w.codec.err != nil {
		return w.codec.err
	}
	w.greet(1)
	frame[0] = frameType
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-frameHeader+more))
	_, err := w.out.Write(frame)
	return err
}

// Flush sends what is queued.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.out.Flush()
}
