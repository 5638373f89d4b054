package service

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Client opens services on one server.
type Client struct {
	// Workers take connections in turn.
	Workers []*engine.Worker
	Server  netip.AddrPort
	// Key is left zero for a server that allows keyless measurement.
	Key transport.Key
	// CC, Share and MaxRate apply in both directions. Empty names mean the defaults.
	CC, Share string
	MaxRate   units.Rate
	// KeepController keeps the workers' own controller; CC is then only its name.
	KeepController bool

	turn  atomic.Uint32
	ahead atomic.Pointer[dialed]
}

// dialed is the outcome of a handshake that no Open has used yet.
type dialed struct {
	conn *engine.Conn
	err  error
}

// DialAhead makes the handshake for the next Open, to learn now whether the server answers.
func (c *Client) DialAhead(ctx context.Context) error {
	conn, err := c.dial(ctx)
	if err == nil {
		c.ahead.Store(&dialed{conn: conn})
	} else if errors.Is(err, transport.ErrWrongKey) {
		err = c.explain(err)
	}
	return err
}

// FailNext has the next Open report the failure of an earlier handshake.
func (c *Client) FailNext(err error) { c.ahead.Store(&dialed{err: err}) }

func (c *Client) dial(ctx context.Context) (*engine.Conn, error) {
	if d := c.ahead.Swap(nil); d != nil && (d.err != nil || d.conn.Err() == nil) {
		return d.conn, d.err
	}
	return c.Workers[int(c.turn.Add(1)-1)%len(c.Workers)].Dial(ctx, c.Server, c.Key)
}

// ErrRefused marks a request that the server understood and turned down.
var ErrRefused = errors.New("the server refused")

// Open connects and asks for a service, with params as JSON. When ctx ends
// the connection is aborted, so that calls blocked on it return.
func (c *Client) Open(ctx context.Context, name string, params any) (*engine.Conn, error) {
	encoded, err := json.Marshal(params)
	if err != nil {
		return nil, err
	}
	conn, _, err := c.open(ctx, request{Service: name, Params: encoded}, nil)
	return conn, err
}

func (c *Client) open(ctx context.Context, asked request, coupling *congestion.Group) (_ *engine.Conn, answer response, _ error) {
	asked.CC, asked.Share = c.CC, c.Share
	conn, err := c.dial(ctx)
	if err != nil {
		return nil, answer, c.explain(err)
	}
	go abortWith(ctx, conn)
	if !c.KeepController {
		err = setController(conn, c.CC, c.Share, coupling)
	}
	conn.SetMaxRate(c.MaxRate, c.MaxRate)

	if err == nil {
		err = writeMessage(conn, asked)
	}
	if err == nil {
		err = readMessage(conn, &answer)
	}
	switch {
	case err != nil:
		conn.Abort(err.Error())
		return nil, answer, cmp.Or(context.Cause(ctx), err)
	case answer.Error != "":
		_ = conn.Close() // the refusal is the error that matters
		return nil, answer, fmt.Errorf("%w: %s", ErrRefused, report.Clean(answer.Error))
	}
	return conn, answer, nil
}

func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, transport.ErrWrongKey) && c.Key.Secret == [32]byte{}:
		return reworded{fmt.Sprintf("the server at %s needs a key; give its key with --key-file", c.Server), err}
	case errors.Is(err, transport.ErrWrongKey):
		return reworded{fmt.Sprintf("wrong key: the server at %s does not accept the key in %s", c.Server, c.Key.Name), err}
	case errors.Is(err, transport.ErrNoAnswer):
		return fmt.Errorf("%w; check that \"byteclock serve\" runs there and that UDP port %d is open", err, c.Server.Port())
	}
	return err
}

// reworded is an error in other words.
type reworded struct {
	text  string
	cause error
}

func (r reworded) Error() string { return r.text }
func (r reworded) Unwrap() error { return r.cause }

// abortWith passes the cause of ctx's end on to the peer.
func abortWith(ctx context.Context, conn *engine.Conn) {
	select {
	case <-ctx.Done():
		conn.Abort(context.Cause(ctx).Error())
	case <-conn.Done():
	}
}

func setController(conn *engine.Conn, cc, share string, coupling *congestion.Group) error {
	_, err := NewController(cc, share)
	if err == nil {
		conn.SetControllerFunc(func() congestion.Controller {
			controller, _ := newController(cc, share, coupling) // the names were checked
			return controller
		})
	}
	return err
}

// NewController makes a controller from the names that users give. Empty ones mean the defaults.
func NewController(cc, share string) (congestion.Controller, error) {
	return newController(cc, share, nil)
}

func newController(cc, share string, coupling *congestion.Group) (congestion.Controller, error) {
	return congestion.New(cc, congestion.Options{Share: congestion.Share(share), Seed: rand.Uint64(), Group: coupling})
}
