// Byteclock generates precisely paced traffic, measures network paths and
// moves files at the rate that a path has free. Run "byteclock help".
package main

import (
	"github.com/byteclock/byteclock/cmd/internal/analyze"
	"github.com/byteclock/byteclock/cmd/internal/bench"
	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/cp"
	"github.com/byteclock/byteclock/cmd/internal/demo"
	"github.com/byteclock/byteclock/cmd/internal/doctor"
	"github.com/byteclock/byteclock/cmd/internal/edgecmd"
	"github.com/byteclock/byteclock/cmd/internal/gencmd"
	"github.com/byteclock/byteclock/cmd/internal/probe"
	"github.com/byteclock/byteclock/cmd/internal/relay"
	"github.com/byteclock/byteclock/cmd/internal/rfc2544"
	"github.com/byteclock/byteclock/cmd/internal/serve"
	"github.com/byteclock/byteclock/cmd/internal/simcmd"
	"github.com/byteclock/byteclock/cmd/internal/training"
	"github.com/byteclock/byteclock/cmd/internal/tunnel"
)

var commands = []cli.Builder{
	analyze.Command,
	bench.Command,
	cp.Command,
	cp.ListCommand,
	demo.Command,
	doctor.Command,
	edgecmd.Command,
	gencmd.Command,
	serve.KeygenCommand,
	relay.Command,
	probe.Command,
	rfc2544.Command,
	serve.Command,
	simcmd.Command,
	gencmd.SinkCommand,
	training.Command,
	tunnel.Command,
}

func main() { cli.Main(commands) }
