// Package serve is the serve and keygen commands. It reads the configuration
// and the keys, binds the server's port and its metrics, and writes the log.
// Package service answers the clients.
package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/metrics"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/transport"
)

// defaultMetrics is tried when the configuration names no address.
const defaultMetrics = "127.0.0.1:9447"

var handlers = map[string]service.Handler{
	service.Bench:  service.ServeBench,
	service.Files:  service.ServeFiles,
	service.Probe:  probe.Serve,
	service.Tunnel: service.ServeTunnel,
}

// Command builds serve.
func Command(a *cli.App) *cobra.Command {
	var given conf.Serve
	var check, stdio bool
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Answer probe, bench, cp and tunnel",
		Long: `Answer clients on one UDP port. Without --root there is no file access. Several
keys, each with its own rights and caps, take a configuration file.
SIGHUP loads the configuration and the keys again. SIGTERM refuses new clients
and lets running sessions finish.`,
		Example: `  byteclock serve --key-file lab.key --root /srv/data
  byteclock serve --open
  byteclock serve --config /etc/byteclock/byteclock.toml --check`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if stdio {
				return runStdio(cmd.Context(), a)
			}
			settings, err := load(a, a.Config, given)
			if err != nil {
				return err
			}
			if check {
				return a.Print(newCheckResult(settings))
			}
			return run(cmd.Context(), a, settings, given)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&given.Listen, "listen", "", "IP `address`, with or without a port (default: all)")
	flags.StringVar((*string)(&given.Root), "root", "", "`folder` that --key-file may read and write")
	flags.BoolVar(&given.ReadOnly, "read-only", false, "refuse writes to --root")
	flags.BoolVar(&given.Delete, "allow-delete", false, "let --key-file use cp --delete")
	flags.BoolVar(&given.Open, "open", false, "allow probe and bench without a key")
	flags.StringSliceVar(&given.Tunnels, "allow-tunnel", nil, "`HOST:PORT` that --key-file may tunnel to; may be repeated")
	flags.Var(&given.MaxRate, "max-rate", "cap on the wire rate of all sessions together")
	flags.IntVar(&given.Workers, "workers", 0, "workers, each with its own queue (default: one a core, up to 4; 1 on DPDK)")
	flags.StringVar(&given.Metrics, "metrics", "", "`address` of /metrics and /healthz, or off (default "+defaultMetrics+")")
	flags.BoolVar(&check, "check", false, "check the configuration, its keys and its roots, and exit")
	flags.BoolVar(&stdio, "stdio", false, "be the far end of --ssh, which runs this by itself")
	a.AddFlags(cmd, cli.KeyFlag|cli.NetworkFlags|cli.FamilyFlags)
	return cmd
}

func run(ctx context.Context, a *cli.App, settings setup, given conf.Serve) error {
	a.Drains = true
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	defer signal.Stop(signals)
	log := newLog(a.Stderr, settings.Serve)

	listen, err := settings.Address(a.Port)
	if err == nil {
		listen, err = a.ListenOn(listen)
	}
	if err != nil {
		return err
	}
	if settings.Workers == 0 && a.IO == "udp" {
		settings.Workers = min(runtime.NumCPU(), 4)
	}
	ports, err := a.OpenPorts(ctx, cli.PortRequest{
		Listen: listen, Queues: settings.Workers,
		Notef: func(format string, args ...any) { log.Warn().Msgf(format, args...) },
	})
	if err != nil {
		return err
	}
	info := ports[0].Info()
	if p, ok := ports[0].(interface{ Warnings() []string }); ok {
		for _, warning := range p.Warnings() {
			log.Warn().Msg(warning)
		}
	}
	workers, stopWorkers := cli.StartWorkers(ports, transport.Config{MaxConns: max(2*settings.MaxSessions, 4096)})
	defer stopWorkers()
	server := service.NewServer(workers, settings.policy, handlers, log)
	stopMetrics, err := serveMetrics(settings.Metrics, server, log)
	if err != nil {
		return err
	}
	defer stopMetrics()

	serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(nil)
	stopSweeps := settings.adopt(serving, log)
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(serving) }()
	address := fmt.Sprintf(":%d", listen.Port())
	if listen.Addr().IsValid() {
		address = listen.String()
	}
	log.Info().Str("address", address).Str("io", info.IO).Int("workers", len(workers)).Int("keys", len(settings.policy.Accounts)).Msg("listening")

	for ctx.Err() == nil {
		select {
		case err := <-ended:
			return err
		case <-signals:
			if next, ok := reload(a, server, settings, given, log); ok {
				stopSweeps()
				settings, stopSweeps = next, next.adopt(serving, log)
				log.Info().Int("keys", len(settings.policy.Accounts)).Msg("reloaded")
			}
		case <-ctx.Done():
		}
	}
	if errors.Is(context.Cause(ctx), cli.ErrTerminated) {
		log.Info().Int("sessions", server.Sessions()).Msg("draining")
		server.Drain(settings.DrainTimeout)
	}
	stop(errors.New("the server was stopped"))
	err = <-ended
	log.Info().Msg("stopped")
	return err
}

// adopt does what a configuration asks beyond its policy. Nothing waits for the
// sweeps of partial files, since a disk may hang.
func (s setup) adopt(ctx context.Context, log zerolog.Logger) (stopSweeps func()) {
	setLogLevel(s.Serve)
	limitHeap(s.Serve)
	for _, warning := range s.warnings {
		log.Warn().Msg(report.Clean(warning))
	}
	ctx, stopSweeps = context.WithCancel(ctx)
	go service.ExpirePartials(ctx, &s.policy, func(key string, removed int, err error) {
		record := log.Info()
		if err != nil {
			record = log.Warn().Str("error", report.Clean(err.Error()))
		}
		record.Str("key", key).Int("removed", removed).Msg("expired partial files")
	})
	return stopSweeps
}

// reload gives the server a new policy. A bad file changes nothing.
func reload(a *cli.App, server *service.Server, old setup, given conf.Serve, log zerolog.Logger) (next setup, ok bool) {
	file, err := conf.Load(a.ConfigPath)
	if err == nil {
		next, err = load(a, file, given)
	}
	if err != nil {
		log.Error().Str("error", report.Clean(err.Error())).Msg("reload failed; the old configuration stays")
		return old, false
	}
	server.Reload(next.policy)
	if next.Listen != old.Listen || next.Metrics != old.Metrics || file.Flags()["port"] != a.Config.Flags()["port"] {
		log.Warn().Msg("a new address takes a restart")
	}
	return next, true
}

func serveMetrics(address string, server *service.Server, log zerolog.Logger) (stop func(), err error) {
	if address == "off" {
		return func() {}, nil
	}
	listener, err := metrics.Listen(cmp.Or(address, defaultMetrics), server.Collect, server.Healthy)
	switch {
	case err == nil:
		log.Info().Stringer("address", listener.Addr()).Msg("metrics")
		return func() { _ = listener.Close() }, nil
	case address == "":
		// Nobody asked for this port, so a second server on the host should still start.
		log.Warn().Err(err).Msg("no metrics; choose an address with --metrics")
		return func() {}, nil
	}
	return nil, err
}

func newLog(w io.Writer, settings conf.Serve) zerolog.Logger {
	file, isFile := w.(*os.File)
	terminal := isFile && term.IsTerminal(int(file.Fd()))
	if settings.LogFormat == "text" || (settings.LogFormat == "auto" && terminal) {
		w = zerolog.ConsoleWriter{Out: w, NoColor: !terminal, TimeFormat: time.DateTime}
	}
	setLogLevel(settings)
	return zerolog.New(zerolog.SyncWriter(w)).With().Timestamp().Logger()
}

func setLogLevel(settings conf.Serve) {
	if level, err := zerolog.ParseLevel(settings.LogLevel); err == nil {
		zerolog.SetGlobalLevel(level)
	}
}
