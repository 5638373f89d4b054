package main

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/realtime"
	"github.com/byteclock/byteclock/internal/service"
	"github.com/byteclock/byteclock/transport"
)

const spareProcs = 6

// startWorkers runs a worker on each port. Stop ends them and closes the ports.
// They outlive the command's context, so that peers are told of an interruption.
func startWorkers(ports []port.Port, config transport.Config) (workers []*engine.Worker, stop func()) {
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
		closePorts(ports)
	}
}

// client is the near end of every command that talks to a server.
type client struct {
	service.Client
	// info describes the first port as it was opened.
	info port.Info
	// close frees the ports. Close the connections first.
	close func()
}

// connect opens that many ports towards host, which may end in ":PORT". Nothing
// is sent until the first Open.
func (a *app) connect(ctx context.Context, host string, workers int) (*client, error) {
	c := &client{Client: service.Client{CC: a.CC, Share: a.Share, MaxRate: a.MaxRate}}
	if _, err := service.NewController(a.CC, a.Share); err != nil {
		return nil, usagef("--cc: %w", err)
	}
	secret, err := a.key()
	if err != nil {
		return nil, err
	}
	if secret != nil {
		c.Key = transport.Key{Name: a.KeyFile, Secret: *secret}
	}
	if c.Server, err = netip.ParseAddrPort(host); err != nil {
		addr, err := lookupAddr(ctx, host)
		if err != nil {
			return nil, err
		}
		c.Server = netip.AddrPortFrom(addr, a.Port)
	}
	ports, err := a.openPorts(ctx, portRequest{Peer: c.Server.Addr(), Queues: workers})
	if err != nil {
		return nil, err
	}
	c.info = ports[0].Info()
	c.Workers, c.close = startWorkers(ports, transport.Config{})
	return c, nil
}
