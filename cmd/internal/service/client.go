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

	turn atomic.Uint32
}

// ErrRefused marks a request that the server understood and turned down.
var ErrRefused = errors.New("the server refused")

// Open connects and asks for a service, with params as JSON. When ctx ends
// the connection is aborted, so that calls blocked on it return.
func (c *Client) Open(ctx context.Context, name string, params any) (*engine.Conn, error) {
	newController, err := controllerMaker(c.CC, c.Share)
	if err != nil {
		return nil, err
	}
	asked := request{Service: name, CC: c.CC, Share: c.Share}
	if asked.Params, err = json.Marshal(params); err != nil {
		return nil, err
	}
	conn, err := c.Workers[int(c.turn.Add(1)-1)%len(c.Workers)].Dial(ctx, c.Server, c.Key)
	if err != nil {
		return nil, c.explain(err)
	}
	go abortWith(ctx, conn)
	conn.SetControllerFunc(newController)
	conn.SetMaxRate(c.MaxRate, c.MaxRate)

	var answer response
	if err = writeMessage(conn, asked); err == nil {
		err = readMessage(conn, &answer)
	}
	switch {
	case err != nil:
		conn.Abort(err.Error())
		return nil, cmp.Or(context.Cause(ctx), err)
	case answer.Error != "":
		_ = conn.Close() // the refusal is the error that matters
		return nil, fmt.Errorf("%w: %s", ErrRefused, report.Clean(answer.Error))
	}
	return conn, nil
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

// controllerMaker checks the names once, for a connection that may need several controllers.
func controllerMaker(cc, share string) (func() congestion.Controller, error) {
	_, err := NewController(cc, share)
	return func() congestion.Controller {
		controller, _ := NewController(cc, share)
		return controller
	}, err
}

// NewController makes a controller from the names that users give. Empty ones mean the defaults.
func NewController(cc, share string) (congestion.Controller, error) {
	return congestion.New(cc, congestion.Options{Share: congestion.Share(share), Seed: rand.Uint64()})
}
