package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	// reportStep is how much is read between calls on the worker to open the
	// window. It is far below the smallest window.
	reportStep = 128 << 10
	// linger is how long Close waits for a peer that takes nothing.
	linger = 15 * time.Second
	// goodbyeWait bounds the wait for the peer to echo a close.
	goodbyeWait = time.Second
)

var errWriteEnded = errors.New("write after CloseWrite")

// Read reads bytes in order. It returns io.EOF only where the peer ended its
// stream, never for a connection that was cut short.
func (c *Conn) Read(into []byte) (int, error) {
	c.reader.Lock()
	defer c.reader.Unlock()
	return c.read(into)
}

func (c *Conn) read(into []byte) (int, error) {
	for {
		if err := c.check(&c.reader); err != nil {
			return 0, err
		}
		ended := isClosed(c.ended.done) // before the read, which then sees all that came
		n, err := c.inner.Read(into)
		if c.unreported += n; c.unreported >= reportStep {
			c.unreported = 0
			c.poke()
		}
		switch {
		case n > 0 || err != nil || len(into) == 0:
			return n, err
		case ended && errors.Is(c.err, transport.ErrClosed):
			return 0, fmt.Errorf("%w: %w", c.err, io.ErrUnexpectedEOF)
		case ended:
			return 0, c.err
		}
		c.sleep(&c.reader)
	}
}

// Write returns once data is buffered; Flush or Close tells whether it arrived.
func (c *Conn) Write(data []byte) (written int, err error) {
	c.writer.Lock()
	defer c.writer.Unlock()
	for {
		switch err := c.check(&c.writer); {
		case err != nil:
			return written, err
		case isClosed(c.ended.done):
			return written, c.err
		case c.writeEnded:
			return written, errWriteEnded
		}
		n := c.inner.Write(data[written:])
		if n > 0 {
			c.poke()
		}
		if written += n; written == len(data) {
			return written, nil
		}
		c.sleep(&c.writer)
	}
}

func (c *Conn) check(h *half) error {
	switch {
	case isClosed(c.closed):
		return net.ErrClosed
	case isClosed(h.deadline.channel()):
		return os.ErrDeadlineExceeded
	}
	return nil
}

// sleep blocks on its second call in a row; the first only asks to be woken.
func (c *Conn) sleep(h *half) {
	if !h.waiting.Swap(true) {
		return
	}
	select {
	case <-h.news:
	case <-h.deadline.channel():
	case <-c.ended.done:
	case <-c.closed:
	}
}

// CloseWrite ends the outgoing stream: the peer reads io.EOF after what was
// written, and can still send. It cuts SendZeros short.
func (c *Conn) CloseWrite() error {
	c.endWriting(c.inner.CloseWrite)
	return nil
}

// SendZeros ends the outgoing stream with n zero bytes, or if n is negative
// with zeros until CloseWrite. It returns at once: the worker makes them.
func (c *Conn) SendZeros(n units.Bytes) { c.endWriting(func() { c.inner.SendZeros(n) }) }

func (c *Conn) endWriting(how func()) {
	c.writer.Lock()
	defer c.writer.Unlock()
	c.writeEnded = true
	c.worker.post(how)
}

// Discard has the worker drop the rest of the incoming stream, and waits for its end.
func (c *Conn) Discard() error {
	c.reader.Lock()
	defer c.reader.Unlock()
	c.worker.call(c.inner.Discard) // if it has stopped, the reads take what is left
	for scrap := make([]byte, 4096); ; {
		if _, err := c.read(scrap); err == io.EOF { //nolint:errorlint // only a bare EOF is a true end
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Flush waits until the outgoing stream has been ended and the peer has all of it.
func (c *Conn) Flush(ctx context.Context) error { return c.await(ctx, c.flushed.done) }

// Close waits until the peer has all that was written, then ends the
// connection. It returns an error if some of it may not have arrived.
func (c *Conn) Close() error {
	if !c.shut() {
		return net.ErrClosed
	}
	_ = c.CloseWrite()
	if err := c.deliver(); err != nil {
		c.goodbye("it closed before its data was taken")
		return err
	}
	c.goodbye("")
	return nil
}

// Abort ends the connection at once. The peer's calls fail with the reason.
func (c *Conn) Abort(reason string) {
	c.shut()
	if reason == "" {
		reason = "aborted"
	}
	c.goodbye(reason)
}

// shut fails the calls that are blocked, and all later ones.
func (c *Conn) shut() (first bool) {
	c.closeOnce.Do(func() {
		close(c.closed)
		first = true
	})
	return first
}

func (c *Conn) deliver() error {
	ticker := time.NewTicker(linger)
	defer ticker.Stop()
	// A deadline already past was meant for Write: package tls leaves one before it closes.
	deadline := c.writer.deadline.channel()
	if isClosed(deadline) {
		deadline = nil
	}
	for before := c.Stats().Delivered; ; {
		select {
		case <-c.flushed.done:
			return nil
		case <-c.ended.done:
			// A peer that closed in good order may simply not have waited for our end.
			if isClosed(c.flushed.done) || (errors.Is(c.err, transport.ErrClosed) && c.Stats().Undelivered == 0) {
				return nil
			}
			return c.err
		case <-deadline:
			if c.Stats().Undelivered == 0 {
				return nil
			}
			return os.ErrDeadlineExceeded
		case <-ticker.C:
			delivered := c.Stats().Delivered
			if delivered == before {
				return fmt.Errorf("the peer took nothing for %s", linger)
			}
			before = delivered
		}
	}
}

func (c *Conn) goodbye(reason string) {
	// Once shut, a Read or Write that is running returns, and no other touches the buffers.
	c.reader.Lock()
	c.writer.Lock()
	c.worker.post(func() {
		c.inner.Close(reason)
		c.inner.Release()
	})
	c.writer.Unlock()
	c.reader.Unlock()
	select {
	case <-c.finished.done:
	case <-time.After(goodbyeWait):
	}
}
