package serve

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/overssh"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/transport"
)

const (
	// The far end of --ssh takes the first free one of these UDP ports, so that
	// a firewall needs one rule, and a daemon's own port stays free.
	firstSSHPort, lastSSHPort = 7448, 7547
	// abandonedAfter ends a far end whose client vanished without closing ssh.
	abandonedAfter = time.Minute
)

// runStdio is the far end of --ssh. It serves one client, with the rights of
// the user who logged in, by UDP and on its standard streams, until its input ends.
func runStdio(ctx context.Context, a *cli.App) error {
	signal.Ignore(syscall.SIGPIPE) // partial files must be left in good order
	var ports []port.Port
	secret, pipe, err := overssh.Greet(os.Stdin, os.Stdout, func(offer overssh.Offer) (number uint16, err error) {
		ports, number, err = bindForSSH(ctx, a, offer)
		return number, err
	})
	if err != nil {
		cli.ClosePorts(ports)
		return err
	}
	account := service.Account{Key: transport.Key{Name: "ssh", Secret: secret}, Anywhere: true, Read: true, Write: true, Delete: true}
	log := zerolog.New(a.Stderr).Level(zerolog.ErrorLevel)
	serving, stop := context.WithCancelCause(ctx)
	var running sync.WaitGroup
	start := func(ports []port.Port, config transport.Config) (*service.Server, func()) {
		workers, stopWorkers := cli.StartWorkers(ports, config)
		policy := service.Policy{Accounts: []service.Account{account}, KeepController: config.Controller != nil}
		server := service.NewServer(workers, policy, handlers, log)
		running.Go(func() { _ = server.Serve(serving) }) // the client reports what fails
		return server, stopWorkers
	}
	byUDP, stopUDP := start(ports, transport.Config{})
	defer stopUDP()
	byPipe, stopPipe := start([]port.Port{pipe}, overssh.Config())
	defer stopPipe()
	defer running.Wait()
	defer stop(errors.New("its ssh session ended"))

	for tick := time.Tick(abandonedAfter / 4); pipe.Silence() < abandonedAfter || byUDP.Sessions()+byPipe.Sessions() > 0; {
		select {
		case <-ctx.Done():
			return nil
		case <-pipe.Ended():
			return nil
		case <-tick:
		}
	}
	return nil
}

func bindForSSH(ctx context.Context, a *cli.App, offer overssh.Offer) ([]port.Port, uint16, error) {
	number, last := uint16(firstSSHPort), uint16(lastSSHPort)
	if offer.Port != 0 {
		number, last = offer.Port, offer.Port
	}
	for ; ; number++ {
		request := cli.PortRequest{Listen: netip.AddrPortFrom(netip.Addr{}, number), Queues: min(max(offer.Workers, 1), runtime.NumCPU())}
		ports, err := a.OpenPorts(ctx, request)
		switch {
		case err == nil:
			return ports, number, nil
		case number == last || !errors.Is(err, syscall.EADDRINUSE):
			return nil, 0, err
		}
	}
}
