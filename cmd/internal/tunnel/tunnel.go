// Package tunnel is the tunnel command. It listens on the TCP ports that the
// user names, and carries their connections to a server.
package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/internal/units"
)

func Command(a *cli.App) *cobra.Command {
	var specs []string
	cmd := &cobra.Command{
		Use:   "tunnel -L [BIND:]PORT:HOST:PORT SERVER",
		Short: "Carry TCP connections over the transport",
		Long: `Accept TCP connections on a local port, on loopback unless BIND says otherwise,
and carry each to HOST:PORT by way of SERVER. The server must allow that target
for the key, spelled the same way. Each connection is a session of its own.`,
		Example: `  byteclock serve --key-file lab.key --allow-tunnel 127.0.0.1:873
  byteclock tunnel --key-file lab.key -L 8730:127.0.0.1:873 192.0.2.1`,
		Args: cli.Arguments("SERVER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			forwards, err := parseForwards(specs)
			if err != nil {
				return cli.Usage(err)
			}
			c, err := a.Connect(cmd.Context(), args[0], 1)
			if err != nil {
				return err
			}
			defer c.Close()
			return run(cmd.Context(), a, c, forwards)
		},
	}
	cmd.Flags().StringArrayVarP(&specs, "local", "L", nil, "`[BIND:]PORT:HOST:PORT` to forward; may be repeated")
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.FamilyFlags|cli.TransferFlags)
	return cmd
}

// openingRate is enough for a request and its answer.
const openingRate = 64 * units.Kbps

type forward struct{ listen, target string }

var forwardSpec = regexp.MustCompile(`^(?:(\[[^]]+\]|[^:]*):)?(\d+):(\[[^]]+\]|[^:]+):(\d+)$`)

func parseForwards(specs []string) (forwards []forward, err error) {
	if len(specs) == 0 {
		return nil, errors.New("say what to forward, as in -L 8730:127.0.0.1:873")
	}
	for _, spec := range specs {
		parts := forwardSpec.FindStringSubmatch(spec)
		if parts == nil {
			return nil, fmt.Errorf("-L %q is not [BIND:]PORT:HOST:PORT; an IPv6 address goes in brackets", spec)
		}
		_, badLocal := strconv.ParseUint(parts[2], 10, 16) // zero picks a free one
		if remote, err := strconv.ParseUint(parts[4], 10, 16); badLocal != nil || err != nil || remote == 0 {
			return nil, fmt.Errorf("-L %q: a port is a number from 1 to 65535", spec)
		}
		bind := parts[1]
		if bind == "" && !strings.HasPrefix(spec, ":") {
			bind = "127.0.0.1"
		}
		forwards = append(forwards, forward{strings.TrimPrefix(bind, "*") + ":" + parts[2], parts[3] + ":" + parts[4]})
	}
	return forwards, nil
}

func run(ctx context.Context, a *cli.App, c *cli.Client, forwards []forward) error {
	a.Drains = true
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	shared := &service.SharedCap{Limit: c.MaxRate}
	running.Go(func() { shared.Run(ctx) })
	c.MaxRate = min(c.MaxRate, openingRate) // until a connection has its part
	for _, f := range forwards {
		// A wrong key or a refused target should show now, not at the first connection.
		conn, err := c.Open(ctx, service.Tunnel, service.TunnelParams{Target: f.target, Check: true})
		if err != nil {
			return err
		}
		_ = conn.Close()
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.listen)
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		a.Notef("listening on %s for %s, by way of %s", listener.Addr(), f.target, c.Server)
		running.Go(func() {
			for ctx.Err() == nil {
				if local, err := listener.Accept(); err == nil {
					running.Go(func() { carry(ctx, a, c, shared, local.(*net.TCPConn), f.target) })
				} else if ctx.Err() == nil {
					a.Notef("%v", err)
					time.Sleep(100 * time.Millisecond) // most likely out of descriptors for now
				}
			}
		})
	}
	<-ctx.Done()
	return nil
}

func carry(ctx context.Context, a *cli.App, c *cli.Client, shared *service.SharedCap, local *net.TCPConn, target string) {
	conn, err := c.Open(ctx, service.Tunnel, service.TunnelParams{Target: target})
	if err != nil {
		service.Reset(local)
	} else {
		defer shared.Add(conn)()
		if err = service.Splice(ctx, conn, local); err == nil {
			err = conn.Close()
		}
	}
	if err != nil && ctx.Err() == nil {
		a.Notef("%s to %s: %v", local.RemoteAddr(), target, err)
	}
}
