package cli

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/udp"
)

// PortRequest is what a command needs of its ports, beyond the shared flags.
type PortRequest struct {
	// Listen is a server's address; its IP address may be left unset. A client leaves it zero.
	Listen netip.AddrPort
	// Peer is a client's server. The route to it gives the MTU.
	Peer netip.Addr
	// Queues is the number of ports, one for each worker; zero means one. A
	// server's share its address. A client's each have their own.
	Queues int
	// NoGSO has a socket send every packet on its own.
	NoGSO bool

	// Raw asks DPDK for whole frames, whoever they are addressed to.
	Raw bool
	// Notef takes what a DPDK port has to say, in place of App.Notef.
	Notef func(format string, args ...any)
}

// DPDKRelease is the version of DPDK that this build runs on, or empty.
var DPDKRelease string

// openDPDK is set by the file that binds DPDK.
var openDPDK func(ctx context.Context, a *App, request PortRequest) ([]port.Port, error)

// OpenPorts opens the back end that --io names. The caller closes each port.
func (a *App) OpenPorts(ctx context.Context, request PortRequest) ([]port.Port, error) {
	if a.IO == "dpdk" {
		if openDPDK == nil {
			return nil, Usagef("--io dpdk: this build has only sockets; scripts/run builds with DPDK")
		}
		return openDPDK(ctx, a, request)
	}
	if err := a.RefuseDPDKFlags(); err != nil {
		return nil, err
	}
	noGSO, _ := strconv.ParseBool(os.Getenv("BYTECLOCK_NO_GSO"))
	config := udp.Config{Listen: request.Listen, Peer: request.Peer, MTU: a.MTU, LinkRate: a.LinkRate, NoGSO: request.NoGSO || noGSO, NoIPv4: a.only6}
	opens := max(request.Queues, 1)
	if request.Listen.Port() != 0 || !request.Peer.IsValid() {
		config.Queues, opens = opens, 1
	}
	var ports []port.Port
	for range opens {
		opened, err := udp.Open(config)
		if err != nil {
			ClosePorts(ports)
			return nil, explainListen(err, request.Listen)
		}
		ports = append(ports, opened...)
	}
	return ports, nil
}

// RefuseDPDKFlags refuses what was typed for DPDK and would not happen on a
// socket. The environment and the file may hold settings for either back end.
func (a *App) RefuseDPDKFlags() error {
	typed := func(flag string) bool {
		return a.Flags.Changed(flag) && os.Getenv("BYTECLOCK_"+strings.ToUpper(flag)) == ""
	}
	switch {
	case typed("eal"):
		return Usagef("--eal needs --io dpdk")
	case typed("pacing") && a.Pacing != "auto" && a.Pacing != "timer":
		return Usagef("--pacing %s needs --io dpdk; a socket makes gaps with a timer", a.Pacing)
	case typed("timestamps") && a.Timestamps != "auto":
		return Usagef("--timestamps %s needs --io dpdk; on a socket the kernel times arrivals", a.Timestamps)
	}
	return nil
}

func explainListen(err error, listen netip.AddrPort) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; stop the other program or choose another --port", err)
	case errors.Is(err, syscall.EACCES) && listen.Port() != 0:
		return fmt.Errorf("%w; a port below 1024 needs root", err)
	}
	return err
}

// ClosePorts closes each port.
func ClosePorts(ports []port.Port) {
	for _, p := range ports {
		_ = p.Close()
	}
}
