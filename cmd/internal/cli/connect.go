package cli

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"

	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/transport"
)

const spareProcs = 6

// StartWorkers runs a worker on each port. Stop ends them and closes the ports.
// They outlive the command's context, so that peers are told of an interruption.
func StartWorkers(ports []port.Port, config transport.Config) (workers []*engine.Worker, stop func()) {
	// With processors to spare, a worker that wakes never waits up to 10 ms for Go
	// to take one from a goroutine that reads or sums files.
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

// Connect opens that many ports towards host, which may end in ":PORT". Nothing
// is sent until the first Open.
func (a *App) Connect(ctx context.Context, host string, workers int) (*Client, error) {
	c := &Client{Client: service.Client{CC: a.CC, Share: a.Share, MaxRate: a.MaxRate}}
	if _, err := service.NewController(a.CC, a.Share); err != nil {
		return nil, Usagef("--cc: %w", err)
	}
	secret, err := a.Key()
	if err != nil {
		return nil, err
	}
	if secret != nil {
		c.Key = transport.Key{Name: a.KeyFile, Secret: *secret}
	}
	if c.Server, err = netip.ParseAddrPort(host); err != nil {
		addr, err := LookupAddr(ctx, host)
		if err != nil {
			return nil, err
		}
		c.Server = netip.AddrPortFrom(addr, a.Port)
	}
	ports, err := a.OpenPorts(ctx, PortRequest{Peer: c.Server.Addr(), Queues: workers})
	if err != nil {
		return nil, err
	}
	c.Info = ports[0].Info()
	c.Workers, c.Close = StartWorkers(ports, transport.Config{})
	return c, nil
}
