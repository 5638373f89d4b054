package wire

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"sync"
)

const (
	magic       = "BCFP"
	version     = 1
	frameHeader = 5
	bufferSize  = 64 << 10
)

// A Reader decodes one direction of a transfer.
type Reader struct {
	in      *bufio.Reader
	greeted bool
	scratch []byte
	codec   codec
}

// NewReader reads frames from in.
func NewReader(in io.Reader) *Reader { return &Reader{in: bufio.NewReaderSize(in, bufferSize)} }

func (r *Reader) read(n int) ([]byte, error) {
	r.scratch = slices.Grow(r.scratch[:0], n)[:n]
	return r.scratch, r.Fill(r.scratch)
}

func (r *Reader) greeting() error {
	greeting, err := r.read(len(magic) + 1)
	switch {
	case err != nil:
		return err
	case string(greeting[:len(magic)]) != magic:
		return Violation("the peer speaks something else")
	case greeting[len(magic)] != version:
		return fmt.Errorf("the peer speaks version %d of the file protocol and this end version %d: upgrade the older one", greeting[len(magic)], version)
	}
	r.greeted = true
	return nil
}

// Next returns the next message. After a Data, the caller must Fill its Length.
func (r *Reader) Next() (Message, error) {
	if !r.greeted {
		if err := r.greeting(); err != nil {
			return nil, err
		}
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

// A Writer encodes one direction of a transfer. Goroutines may share it.
type Writer struct {
	mu    sync.Mutex
	out   *bufio.Writer
	codec codec
}

// NewWriter writes frames to out.
func NewWriter(out io.Writer) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, bufferSize)}
	_, _ = w.out.Write(append([]byte(magic), version)) // it only fills the buffer
	return w
}

// Put queues a message.
func (w *Writer) Put(message Message) error { return w.PutWith(message, nil) }

// PutWith queues a Data message and its file bytes.
func (w *Writer) PutWith(message Message, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.codec = codec{bytes: append(w.codec.bytes[:0], make([]byte, frameHeader)...)}
	frameType := message.code(&w.codec)
	frame := w.codec.bytes
	if w.codec.require(len(frame)-frameHeader <= maxFrame, "more than 1 MiB of paths and patterns"); w.codec.err != nil {
		return w.codec.err
	}
	frame[0] = frameType
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-frameHeader+len(data)))
	_, _ = w.out.Write(frame) // the error sticks, and the next write returns it
	if len(data) >= bufferSize {
		_ = w.out.Flush() // an empty buffer lets the data through uncopied
	}
	_, err := w.out.Write(data)
	return err
}

// Flush sends what is queued.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.out.Flush()
}
