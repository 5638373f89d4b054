package cli

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"sync"

	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/hostname"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/transport"
)

const spareProcs = 6

// StartWorkers runs a worker on each port. Stop ends them and closes the ports.
// They outlive the command's context, so that peers are told of an interruption.
func StartWorkers(ports []port.Port, config transport.Config) (workers []*engine.Worker, stop func()) {
	// Keep GOMAXPROCS above the workers. Otherwise a worker that wakes may wait up to 10 ms for
	// Go to preempt a goroutine that is reading or hashing files.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(ports)+spareProcs))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	config.Lane = uint8(rand.Uint32())
	for _, p := range ports {
		worker := engine.NewWorker(p, config)
		workers = append(workers, worker)
		sleeps := p.Info().IO == "udp"
		running.Go(func() {
			if sleeps {
				realtime.Hasten()
			}
			_ = worker.Run(ctx) // its connections report a failure
		})
		config.Lane++
	}
	return workers, func() {
		cancel()
		running.Wait()
		ClosePorts(ports)
	}
}

// Client is the near end of every command that talks to a server.
type Client struct {
	service.Client
	// Info describes the first port as it was opened.
	Info port.Info
	// Close frees the ports. Close the connections first.
	Close func()
}

// Connect opens one port for each worker, towards host, which may end in ":PORT". Of several
// addresses it takes the first that answers. If none does, the first Open reports that, as it
// does for a single address.
func (a *App) Connect(ctx context.Context, host string, workers int) (*Client, error) {
	if _, err := service.NewController(a.CC, a.Share); err != nil {
		return nil, Usagef("--cc: %w", err)
	}
	if a.UsesSSH() {
		return a.connectSSH(ctx, host, workers)
	}
	if strings.Contains(host, "@") && a.Flags.Lookup("ssh") != nil {
		return nil, Usagef("%q names a user, which takes --ssh; a key says who you are, so with one leave out the user", host)
	}
	var key transport.Key
	if secret, err := a.Key(); err != nil {
		return nil, err
	} else if secret != nil {
		key = transport.Key{Name: a.KeyFile, Secret: *secret}
	}
	number := a.Port
	if literal, err := netip.ParseAddrPort(host); err == nil {
		host, number = literal.Addr().String(), literal.Port()
	}
	addrs, err := a.Lookup(ctx, host)
	if err != nil {
		return nil, err
	}
	servers := hostname.WithPort(addrs, number)
	if len(servers) == 1 {
		return a.open(ctx, servers[0], key, workers)
	}
	c, err := a.race(ctx, servers, key, workers)
	if errors.Is(err, transport.ErrNoAnswer) && !errors.Is(err, transport.ErrWrongKey) && a.IO != "dpdk" {
		for _, server := range servers {
			if c, unusable := a.open(ctx, server, key, workers); unusable == nil {
				c.FailNext(err)
				return c, nil
			}
		}
	}
	return c, err
}

// Lookup returns the addresses of a host that the flags allow, in the order in which to try them.
func (a *App) Lookup(ctx context.Context, host string) ([]netip.Addr, error) {
	family := a.family()
	if _, err := netip.ParseAddr(strings.Trim(host, "[]")); err != nil && family == hostname.Any && a.IO == "dpdk" && a.IP.IsValid() {
		family = map[bool]hostname.Family{true: hostname.IPv4, false: hostname.IPv6}[a.IP.Addr().Is4()] // the port has only that
	}
	addrs, err := hostname.Lookup(ctx, host, family)
	if errors.Is(err, hostname.ErrMalformed) || errors.Is(err, hostname.ErrFamily) {
		err = Usage(err)
	}
	return addrs, err
}

func (a *App) family() hostname.Family {
	switch {
	case a.only4:
		return hostname.IPv4
	case a.only6:
		return hostname.IPv6
	}
	return hostname.Any
}

// ListenOn narrows an address to listen on to the family of -4 or -6.
func (a *App) ListenOn(listen netip.AddrPort) (netip.AddrPort, error) {
	switch addr, family := listen.Addr().Unmap(), a.family(); {
	case family == hostname.Any:
	case a.IO != "udp":
		return listen, Usagef("-%s is for sockets; a DPDK port has the family of its --ip", family.Version())
	case addr.IsValid() && !family.Allows(addr):
		return listen, Usagef("%s is %w for -%s", addr, hostname.ErrFamily, family.Version())
	case !addr.IsValid() && a.only4:
		return netip.AddrPortFrom(netip.IPv4Unspecified(), listen.Port()), nil
	case !addr.IsValid():
		return netip.AddrPortFrom(netip.IPv6Unspecified(), listen.Port()), nil
	}
	return listen, nil
}

// open sends nothing.
func (a *App) open(ctx context.Context, server netip.AddrPort, key transport.Key, workers int) (*Client, error) {
	ports, err := a.OpenPorts(ctx, PortRequest{Peer: server.Addr(), Queues: workers})
	if err != nil {
		return nil, err
	}
	c := a.newClient(server, key, ports[0].Info())
	c.Workers, c.Close = StartWorkers(ports, transport.Config{})
	return c, nil
}

func (a *App) newClient(server netip.AddrPort, key transport.Key, info port.Info) *Client {
	return &Client{Client: service.Client{Server: server, Key: key, CC: a.CC, Share: a.Share, MaxRate: a.MaxRate}, Info: info}
}

// race returns a client of the first server to complete a handshake. Each attempt
// has sockets of its own, since the route sets their MTU; a DPDK port serves them all.
func (a *App) race(ctx context.Context, servers []netip.AddrPort, key transport.Key, workers int) (*Client, error) {
	var shared *Client
	open := func(ctx context.Context, server netip.AddrPort) (*Client, error) {
		return a.open(ctx, server, key, workers)
	}
	if a.IO == "dpdk" {
		var err error
		if shared, err = open(ctx, servers[0]); err != nil {
			return nil, err
		}
		open = func(_ context.Context, server netip.AddrPort) (*Client, error) {
			c := a.newClient(server, key, shared.Info)
			c.Workers, c.Close = shared.Workers, func() {}
			return c, nil
		}
	}
	c, err := hostname.Race(ctx, servers, func(ctx context.Context, server netip.AddrPort) (*Client, error) {
		c, err := open(ctx, server)
		if err != nil {
			return nil, err
		}
		if err = c.DialAhead(ctx); err != nil {
			c.Close()
		}
		return c, err
	}, func(c *Client) { c.Close() })
	switch {
	case shared != nil && err != nil:
		shared.Close()
	case shared != nil:
		c.Close = shared.Close
	}
	return c, err
}
