package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/fault"
)

const (
	targetWait  = 10 * time.Second
	relayBuffer = 128 << 10
)

// TunnelParams asks the server to open a TCP connection.
type TunnelParams struct {
	// Target is "host:port", as the server's configuration spells it.
	Target string `json:"target"`
	// Check asks only whether the target is allowed.
	Check bool `json:"check,omitempty"`
}

// ServeTunnel is the Handler of the tunnel service.
func ServeTunnel(ctx context.Context, s *Session) error {
	var params TunnelParams
	if err := s.Params(&params); err != nil {
		return err
	}
	s.Note("target", params.Target)
	allowed := slices.IndexFunc(s.Account.Tunnels, func(target string) bool { return strings.EqualFold(target, params.Target) })
	if allowed < 0 {
		return fmt.Errorf("this key may not tunnel to %s; the server must list it under tunnels, or with --allow-tunnel", params.Target)
	}
	if params.Check {
		s.Note("check", true)
		return s.Accept()
	}
	target, err := (&net.Dialer{Timeout: targetWait}).DialContext(ctx, "tcp", s.Account.Tunnels[allowed])
	if err != nil {
		return err
	}
	if err := s.Accept(); err != nil {
		Reset(target.(*net.TCPConn))
		return err
	}
	return Splice(ctx, s.Conn, target.(*net.TCPConn))
}

// Splice copies both ways until both have ended, and closes tcp. The end of one
// direction is passed on as a half-close, and a failure as a reset, so that a
// stream that was cut short never looks whole.
func Splice(ctx context.Context, conn *engine.Conn, tcp *net.TCPConn) error {
	_ = tcp.SetLinger(0) // should this process die, the kernel sends a reset too
	end := &tcpEnd{TCPConn: tcp}
	results := make(chan error, 2)
	go func() { results <- relay(end, conn) }()
	go func() {
		err := relay(conn, end)
		if err == nil {
			err = conn.Flush(ctx)
		}
		results <- err
	}()
	for ended, left := conn.Done(), 2; left > 0; {
		var err error
		select {
		case err = <-results:
			left--
		case <-ended:
			// Neither copy would notice while both wait on the TCP side.
			ended = nil
			err = conn.Flush(ctx)
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if err != nil {
			Reset(tcp)
			conn.Abort(err.Error())
			return err
		}
	}
	return errors.Join(tcp.SetLinger(-1), tcp.Close())
}

// tcpEnd keeps a reset from reading as the stream's end. The kernel reports one
// only once: if a Write takes the report, the next Read gives a plain EOF.
type tcpEnd struct {
	*net.TCPConn
	writing  sync.Mutex
	writeErr error
}

func (t *tcpEnd) Write(data []byte) (n int, err error) {
	t.writing.Lock()
	defer t.writing.Unlock()
	n, t.writeErr = t.TCPConn.Write(data)
	return n, t.writeErr
}

func (t *tcpEnd) Read(into []byte) (int, error) {
	n, err := t.TCPConn.Read(into)
	// If the socket is still connected, the EOF is a real half-close. Do not wait for a Write,
	// which may block for ever.
	if errors.Is(err, io.EOF) && !t.connected() {
		t.writing.Lock()
		defer t.writing.Unlock()
		err = cmp.Or(t.writeErr, err)
	}
	return n, err
}

func (t *tcpEnd) connected() bool {
	raw, err := t.SyscallConn()
	if err != nil {
		return false
	}
	return raw.Control(func(fd uintptr) { _, err = unix.Getpeername(int(fd)) }) == nil && err == nil
}

// Reset closes a TCP connection so that its peer sees an error, not an end.
func Reset(tcp *net.TCPConn) {
	_ = tcp.SetLinger(0)
	_ = tcp.Close()
}

type halfCloser interface {
	io.Writer
	CloseWrite() error
}

func relay(to halfCloser, from io.Reader) (err error) {
	defer fault.Catch(&err)
	// The wrappers hide ReadFrom and WriteTo, which would use a small buffer of their own.
	if _, err := io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, relayBuffer)); err != nil {
		return err
	}
	return to.CloseWrite()
}
