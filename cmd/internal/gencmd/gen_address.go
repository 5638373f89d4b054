package gencmd

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
)

// refusalWait is how long an address has to refuse, as in RFC 8305, section 5.
const refusalWait = 250 * time.Millisecond

// chooseAddress returns the plan for the first of a name's addresses that suits the flows and
// draws no ICMP error. A sink never answers, so no better sign exists. If every address draws
// one, no sink is running, and it takes the first.
func (o *genOptions) chooseAddress(ctx context.Context, a *cli.App, merge func() (gen.Plan, error)) (gen.Plan, error) {
	var fallback gen.Plan
	var unsuited error
	for _, addr := range o.Named {
		o.Aim(addr)
		plan, err := merge()
		var refused bool
		if err == nil && a.IO == "udp" && o.TX == "" {
			refused, err = knock(ctx, a, netip.AddrPortFrom(addr, plan.Flows[0].Port))
		}
		switch {
		case ctx.Err() != nil:
			return plan, context.Cause(ctx)
		case err != nil:
			unsuited = cmp.Or(unsuited, err)
		case !refused:
			a.Notef("Sending to %v.", addr)
			return plan, nil
		case fallback.Flows == nil:
			fallback = plan
		}
	}
	if fallback.Flows == nil {
		return fallback, unsuited
	}
	a.Notef("No address takes the packets; sending to %v all the same.", fallback.Flows[0].To)
	return fallback, nil
}

// knock sends one byte, and reports whether an ICMP error or this host turned it back.
func knock(ctx context.Context, a *cli.App, to netip.AddrPort) (refused bool, err error) {
	ports, err := a.OpenPorts(ctx, cli.PortRequest{Peer: to.Addr()})
	if err != nil {
		return false, err
	}
	defer cli.ClosePorts(ports)
	p, out := ports[0], make([]port.Packet, 1)
	p.Reserve(out)
	out[0].Data, out[0].Peer = append(out[0].Data[:0], 0), to
	err = p.Send(out)
	socket := p.(interface{ Refusals() (uint64, error) })
	for end := p.Now().Add(refusalWait); err == nil && p.Now() < end; p.Wait(p.Now().Add(time.Millisecond)) {
		if _, reason := socket.Refusals(); reason != nil {
			return true, nil
		}
		_, _, err = p.Poll(out, nil)
	}
	return false, err
}
