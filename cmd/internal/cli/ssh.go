package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/byteclock/byteclock/cmd/internal/overssh"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/transport"
)

// UDP gets as long to answer as ssh took to start, which is a dozen round trips, within these bounds.
const minUDPWait, maxUDPWait = 2 * time.Second, 10 * time.Second

// sshSettings holds the flags of SSHFlags.
type sshSettings struct {
	wanted           bool
	command, program string
}

func (s *sshSettings) addFlags(flags *pflag.FlagSet) {
	flags.BoolVar(&s.wanted, "ssh", false, "start byteclock at [USER@]HOST through ssh; no server or key is needed")
	flags.StringVar(&s.command, "ssh-command", "ssh", "`command` to reach the host, such as \"ssh -p 2222\"; implies --ssh")
	flags.StringVar(&s.program, "ssh-program", "byteclock", "`path` of byteclock on that host; implies --ssh")
}

// UsesSSH reports whether the host is reached through ssh. BYTECLOCK_SSH_COMMAND alone does
// not imply it, so that it can be set permanently.
func (a *App) UsesSSH() bool {
	typed := func(flag, variable string) bool {
		return a.Flags.Changed(flag) && a.Flags.Lookup(flag).Value.String() != os.Getenv(variable)
	}
	return a.ssh.wanted || typed("ssh-command", "BYTECLOCK_SSH_COMMAND") || typed("ssh-program", "BYTECLOCK_SSH_PROGRAM")
}

func (a *App) connectSSH(ctx context.Context, host string, workers int) (*Client, error) {
	target, err := overssh.NewTarget(a.ssh.command, host, a.ssh.program, a.family())
	if err != nil {
		return nil, Usage(err)
	}
	offer := overssh.Offer{Workers: workers}
	if a.Flags.Changed("port") { // a configuration file's port is meant for a standing server, not for --ssh
		offer.Port = a.Port
	}
	start := time.Now()
	session, err := overssh.Launch(ctx, target, offer, func(line string) { a.Notef("%s", line) })
	if err != nil {
		return nil, err
	}
	key := transport.Key{Name: "this session", Secret: session.Key}
	c, err := a.tryUDP(ctx, session, key, workers, min(max(time.Since(start), minUDPWait), maxUDPWait))
	switch {
	case err == nil:
	case ctx.Err() != nil || errors.As(err, new(usageError)):
		session.Close()
		return nil, err
	case a.NeedsUDP:
		session.Close()
		return nil, fmt.Errorf("ssh works, but measuring takes UDP: %w; open that port, or name an open one with --port", err)
	default:
		a.Notef("byteclock: UDP does not get through (%v), so the data goes through ssh, which is slower on a long or lossy path", err)
		c = &Client{Info: session.Pipe.Info(), Client: service.Client{
			Server: overssh.Peer, Key: key, CC: "tcp", Share: "fair", MaxRate: a.MaxRate, KeepController: true,
		}}
		if session.Answer.SSHAddress.IsValid() {
			c.Server = session.Answer.SSHAddress
		}
		c.Workers, c.Close = StartWorkers([]port.Port{session.Pipe}, overssh.Config())
	}
	stopWorkers := c.Close
	c.Close = func() {
		stopWorkers()
		session.Close()
	}
	return c, nil
}

func (a *App) tryUDP(ctx context.Context, session *overssh.Session, key transport.Key, workers int, wait time.Duration) (*Client, error) {
	switch {
	case session.Answer.Port == 0:
		return nil, errors.New("at the far end: " + session.Answer.Problem)
	case len(session.Servers) == 0:
		return nil, errors.New("the host has no address that is known here")
	}
	ctx, cancel := context.WithTimeoutCause(ctx, wait, fmt.Errorf("%w from %s", transport.ErrNoAnswer, session.Servers[0]))
	defer cancel()
	return a.race(ctx, session.Servers, key, workers)
}
