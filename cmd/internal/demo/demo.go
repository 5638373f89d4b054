// Package demo is the demo command. It runs both ends of byteclock in one
// process, across an emulated 10G path: it probes the path, moves a file and
// verifies it. It touches only its own ports and a temporary folder.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

// Rate is the wire rate of every link of the path.
const Rate = 10 * units.Gbps

// The addresses of the two hosts. No packet for them leaves the process.
var (
	Client = netip.MustParseAddrPort("192.0.2.1:49152")
	Server = netip.MustParseAddrPort("192.0.2.2:7447")
)

// Config describes one run.
type Config struct {
	// Ends are the client's and the server's.
	Ends [2]End
	RTT  time.Duration
	// Cross shares the link from the switch to the server.
	Cross      link.Cross
	FileSize   units.Bytes
	Seed       uint64
	Controller func() congestion.Controller
	// MaxRate caps the copy; zero does not.
	MaxRate units.Rate
	// Stage is told what is about to happen.
	Stage func(text string)
}

// Result is what a run measured. Its times are on the wire's clock.
type Result struct {
	Probe probe.Result
	// TrueAvailable is what the cross traffic left while the probes ran.
	TrueAvailable units.Rate
	Copy          Copy
	// Port describes the client's port, and Fillers counts those that the switch discarded.
	Port    port.Info
	Fillers uint64

	probeStart, probeEnd units.Time
}

// Run probes the path and copies a file across it.
func Run(ctx context.Context, config Config) (Result, error) {
	var key transport.Key
	_, _ = rand.Read(key.Secret[:]) // it never fails
	w, err := newWire(config, key)
	if err != nil {
		return Result{}, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	// The wire outlives ctx, so that the two ends can tell each other of it.
	running, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() {
		err := w.run(running)
		fail(err)
		stopped <- err
	}()
	result, err := w.show(ctx, config, key)
	stop()
	if err = errors.Join(<-stopped, err); err != nil {
		return result, err
	}

	// Only now is the link model free to be asked.
	forward := w.sides[0].link
	result.TrueAvailable = forward.Available(result.probeStart, result.probeEnd)
	result.Copy.Steps = w.sides[0].steps(result.Copy.start, result.Copy.Elapsed)
	result.Fillers = forward.Count(link.Filtered) + w.sides[1].link.Count(link.Filtered)
	result.Port = config.Ends[0].Host.Info()
	return result, nil
}

func newWire(config Config, key transport.Key) (*wire, error) {
	w := new(wire)
	for i, end := range config.Ends {
		path := link.Config{Hops: []link.Hop{{Rate: Rate}, {Rate: Rate, Delay: config.RTT / 2}}, Seed: config.Seed}
		endpoint := transport.Config{Controller: config.Controller}
		if i == 0 {
			path.Hops[1].Cross = config.Cross
		} else {
			endpoint.Keys = []transport.Key{key}
		}
		direction, err := link.New[[]byte](path)
		if err != nil {
			return nil, err
		}
		w.sides[i] = side{end, engine.NewWorker(waitingPort{end.Host, w}, endpoint), direction, map[units.Time]units.Bytes{}}
	}
	return w, nil
}

func (w *wire) show(ctx context.Context, config Config, key transport.Key) (r Result, err error) {
	client, err := w.sides[0].worker.Dial(ctx, Server, key)
	if err != nil {
		return r, fmt.Errorf("connect: %w", err)
	}
	server, err := w.sides[1].worker.Accept(ctx)
	if err != nil {
		return r, fmt.Errorf("accept: %w", err)
	}

	config.Stage("Probing the path")
	r.probeStart = w.now()
	if r.Probe, err = probe.OverConn(ctx, client, probe.Options{}); err != nil {
		return r, fmt.Errorf("probe: %w", err)
	}
	r.probeEnd = w.now()
	r.Probe.Elapsed = r.probeEnd.Sub(r.probeStart)

	client.SetMaxRate(config.MaxRate, 0)
	config.Stage(fmt.Sprintf("Copying a file of %v", config.FileSize))
	if r.Copy, err = w.copyFile(ctx, config, client, server); err != nil {
		return r, fmt.Errorf("copy: %w", err)
	}
	return r, nil
}
