package cp

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/transport/bulk"
)

// A link is the sessions of the file service that carry one transfer.
type link struct {
	client    *cli.Client
	conns     []*engine.Conn
	shortfall error // why there are fewer than were asked for
}

// dial opens up to that many sessions. Close the client after hanging up.
func dial(ctx context.Context, a *cli.App, host string, sessions int) (l link, err error) {
	if l.client, err = a.Connect(ctx, host, sessions); err != nil {
		return l, err
	}
	usable := min(sessions, len(l.client.Workers))
	if l.conns, l.shortfall, err = l.client.OpenGroup(ctx, usable); err != nil {
		l.client.Close()
	} else if usable < sessions {
		l.shortfall = errors.New("ssh is one stream")
	}
	return l, err
}

func (l link) stream() net.Conn {
	var others []net.Conn
	for _, conn := range l.conns[1:] {
		others = append(others, conn)
	}
	return bulk.Striped(l.conns[0], others...)
}

func (l link) hangUp() {
	var closing sync.WaitGroup
	for _, conn := range l.conns {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		closing.Go(func() { _ = conn.Close() }) // the transfer's own report has already said what arrived
	}
	closing.Wait()
}
