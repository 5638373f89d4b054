package rig

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
)

const (
	// guessAfter is how long the destination has to answer for itself, before a router is looked for.
	guessAfter = 250 * time.Millisecond
	// With no answer by blindAfter, the device is taken to pass nothing but test frames.
	blindAfter = 1500 * time.Millisecond
	// giveUpAfter is for a next hop that must answer.
	giveUpAfter = 3 * time.Second
	// firstDynamicPort is where a flow's source ports start, if it names none.
	firstDynamicPort = 49152
)

// Connect finds each flow's next hop, and has the ports answer for its two ends.
// For bidir it also returns the flows that mirror them.
func (r *Rig) Connect(ctx context.Context, flows []gen.Flow, bidir bool) (forward, reverse []gen.Flow, err error) {
	if bidir {
		if flows, err = r.checkMirror(flows); err != nil {
			return nil, nil, err
		}
	}
	forward = slices.Clone(flows)
	for _, f := range forward {
		if f.To.IsValid() {
			r.TX.Host(f.From, f.FromLast, f.VLAN)
			r.TX.Host(r.asker(&f).addr, netip.Addr{}, f.VLAN)
			if r.RX != nil && r.RX != r.TX {
				r.RX.Host(f.To, f.ToLast, f.VLAN)
			}
		}
	}
	if err := r.findNextHops(ctx, forward); err != nil || r.RX == nil {
		return forward, nil, err
	}
	// A router must find the receiving side before it forwards, and would hold or
	// drop the first frames. Its own address on that side is the way back.
	back := r.TX.mac
	if slices.ContainsFunc(forward, func(f gen.Flow) bool { return f.DstMAC != r.RX.mac.String() && !f.To.IsMulticast() }) {
		probe, err := r.Probe(ctx, forward, 0)
		if err != nil {
			return nil, nil, err
		}
		if probe.Received > 0 {
			back = probe.LastHop
		}
	}
	for i := 0; bidir && i < len(forward); i++ {
		reverse = append(reverse, mirror(forward[i], back))
	}
	if bidir && !bytes.Equal(back, r.TX.mac) {
		_, err = r.probe(ctx, gen.Leg{Out: r.RX, In: r.TX}, reverse, 0, r.probeWaits()...)
	}
	return forward, reverse, err
}

// checkMirror gives every copy a flow and a source port of its own, so that
// each has an exact opposite, as a stateful device needs.
func (r *Rig) checkMirror(flows []gen.Flow) (single []gen.Flow, err error) {
	if r.RX == r.TX {
		return nil, cli.Usagef("--bidir needs two different ports")
	}
	for i, f := range flows {
		if f.To.IsMulticast() {
			return nil, cli.Usagef("--bidir: nothing can be sent from the group %v", f.To)
		}
		for n := range max(f.Copies, 1) {
			one := f
			one.Name, one.Copies = cmp.Or(f.Name, fmt.Sprint(i+1)), 0
			if f.Copies > 1 {
				one.Name += fmt.Sprint(".", n+1)
			}
			if f.FromPort == 0 {
				one.FromPort = uint16(firstDynamicPort + len(single))
			} else if f.FromPortLast == 0 {
				one.FromPort += uint16(n)
			}
			single = append(single, one)
		}
	}
	return single, nil
}

func mirror(f gen.Flow, nextHop net.HardwareAddr) gen.Flow {
	f.From, f.FromLast, f.To, f.ToLast = f.To, f.ToLast, f.From, f.FromLast
	f.FromPort, f.FromPortLast, f.Port, f.PortLast = f.Port, f.PortLast, f.FromPort, f.FromPortLast
	f.Name, f.DstMAC = f.Name+" back", nextHop.String()
	return f
}

// asker is the address that asks for a flow's next hop.
func (r *Rig) asker(f *gen.Flow) host {
	if own := r.Own.Addr(); own.BitLen() == f.To.BitLen() {
		return host{own, f.VLAN}
	}
	return host{f.From, f.VLAN}
}

func (r *Rig) findNextHops(ctx context.Context, flows []gen.Flow) error {
	in, start, said := make([]packet.Packet, port.Batch), r.TX.Now(), map[string]bool{}
	for waited, before := time.Duration(0), start; ; {
		var open *gen.Flow
		for i := range flows {
			f := &flows[i]
			if !f.To.IsValid() {
				continue
			}
			mac, note := r.nextHop(f, waited)
			if mac == nil {
				open = f
				continue
			}
			if f.DstMAC = mac.String(); note != "" && !said[note] {
				said[note] = true
				r.Notef("%s", note)
			}
		}
		switch {
		case open == nil:
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case waited > giveUpAfter && r.viaGateway(open):
			return fmt.Errorf("the gateway %v does not answer on %s; --dst-mac names the next hop without asking", r.Gateway, r.TX.Name)
		case waited > giveUpAfter:
			return fmt.Errorf("%v does not answer on %s; name the router with --gateway, or the next hop with --dst-mac", open.To, r.TX.Name)
		}
		for _, s := range []*Station{r.TX, r.RX} {
			for arrived, rounds := 1, 0; s != nil && arrived > 0 && rounds < 64; rounds++ {
				var err error
				if arrived, _, err = s.Poll(in, nil); err != nil {
					return err
				}
			}
		}
		r.TX.Wait(r.TX.Now().Add(time.Millisecond))
		// Leave out stalls of this host: a device that runs on it stalls too.
		now := r.TX.Now()
		waited, before = waited+min(now.Sub(before), 20*time.Millisecond), now
	}
}

func (r *Rig) viaGateway(f *gen.Flow) bool {
	return r.Gateway.BitLen() == f.To.BitLen() && !f.To.IsMulticast() && !r.Own.Contains(f.To)
}

// nextHop returns where to send a flow's frames, or nil while it is still asking.
// A range of destinations shares the next hop of its first.
func (r *Rig) nextHop(f *gen.Flow, waited time.Duration) (mac net.HardwareAddr, note string) {
	asker := r.asker(f)
	// On a single port, a router sends the frames back, so the destination is here too.
	routed := func(mac net.HardwareAddr) net.HardwareAddr {
		if mac != nil && r.RX == r.TX {
			r.RX.Host(f.To, f.ToLast, f.VLAN)
		}
		return mac
	}
	if f.DstMAC != "" {
		mac, _ = net.ParseMAC(f.DstMAC)
		return mac, ""
	}
	if r.viaGateway(f) {
		return routed(r.TX.lookup(asker, r.Gateway)), ""
	}
	if mac = r.TX.lookup(asker, f.To); mac != nil {
		return mac, ""
	}
	// The device may have passed our request to the receiving port, but not the reply.
	if r.RX != nil && r.RX != r.TX {
		if heard, known := r.RX.table.Known(asker.addr); known && bytes.Equal(heard[:], r.TX.mac) {
			return r.RX.mac, ""
		}
	}
	if waited > guessAfter {
		for _, router := range r.usualRouters(asker.addr, f.To) {
			if mac = r.TX.lookup(asker, router); mac != nil {
				return routed(mac), fmt.Sprintf("Taking %v for the router; --gateway names another.", router)
			}
		}
	}
	if r.RX == nil || waited < blindAfter {
		return nil, ""
	}
	if mac = r.RX.mac; r.RX == r.TX {
		// A frame to its own sender would be taken for a filler.
		mac = append(net.HardwareAddr{mac[0] | 2, ^mac[1]}, mac[2:]...)
	}
	return mac, "Nothing answered for the next hop, so the device is taken for a bridge. If it is a router, give --gateway or --dst-mac."
}

// usualRouters returns the first and last hosts of the sender's network, unless
// the destination is in it too.
func (r *Rig) usualRouters(from, to netip.Addr) []netip.Addr {
	network := netip.PrefixFrom(from.WithZone(""), 64)
	if from.Is4() {
		network = netip.PrefixFrom(from, 24)
	}
	if r.Own.Addr() == from {
		network = r.Own
	}
	if network.Contains(to) {
		return nil
	}
	routers := []netip.Addr{network.Masked().Addr().Next()}
	if from.Is4() {
		routers = append(routers, lastOf(network).Prev())
	}
	return slices.DeleteFunc(routers, func(addr netip.Addr) bool { return addr == from || !addr.IsValid() })
}
