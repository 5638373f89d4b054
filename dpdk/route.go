//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/frame"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// A packet waits this long for its next hop's MAC address.
	longestHold = 3 * time.Second
	// A route is checked against the shared table this often.
	routeLife = time.Second
	maxRoutes = 4096
)

// route is a queue's own copy of the way to one address, so that the shared
// table's lock is off the per-packet path.
type route struct {
	frame.Route
	to      netip.Addr
	version uint32
	expires units.Time
	// reachable says that there is a next hop, and known that it has answered.
	reachable, known bool
}

type heldPacket struct {
	packet.Packet
	expires units.Time
}

func (p *Port) routeTo(to netip.Addr, now units.Time) *route {
	r := p.lastRoute
	if r.to != to {
		if r = p.routes[to]; r == nil {
			if len(p.routes) == maxRoutes {
				clear(p.routes)
			}
			r = &route{to: to}
			p.routes[to] = r
		}
		p.lastRoute = r
	}
	if now >= r.expires || r.version != p.device.neighbours.Version() {
		p.refresh(r, now)
	}
	return r
}

func (p *Port) refresh(r *route, now units.Time) {
	table := p.device.neighbours
	r.version, r.expires = table.Version(), now.Add(routeLife)
	hop, err := table.NextHop(r.to)
	if r.reachable = err == nil; !r.reachable {
		return
	}
	mac, known, question := table.Lookup(hop, now)
	p.sendFrame(question, now)
	r.Route, r.known = frame.NewRoute(p.device.mac, mac, p.local, r.to), known
	if !known {
		r.expires = now.Add(time.Millisecond)
	}
}

func (p *Port) hold(out *packet.Packet, r *route, now units.Time) {
	if !r.reachable || len(p.held) == port.Batch {
		p.unsendable++
		return
	}
	held := heldPacket{*out, now.Add(longestHold)}
	held.Data = slices.Clone(out.Data)
	p.held = append(p.held, held)
}

// release sends the held packets whose next hop has answered.
func (p *Port) release(now units.Time) {
	p.held = slices.DeleteFunc(p.held, func(held heldPacket) bool {
		switch r := p.routeTo(held.Peer.Addr(), now); {
		case r.known:
			p.sendOwn(func(buffer *C.struct_bc_spare) { p.queue(&held.Packet, r, buffer, now) })
		case now >= held.expires:
			p.unsendable++
		default:
			return false
		}
		return true
	})
}

// Resolve returns the MAC address of the next hop towards an address, asking
// by ARP or neighbour discovery. Call it on a device's first queue before
// traffic flows: other packets that arrive meanwhile are dropped. Send does not
// need it, but cannot say why a packet went nowhere.
func (p *Port) Resolve(ctx context.Context, to netip.Addr) (net.HardwareAddr, error) {
	table := p.device.neighbours
	if p.closed {
		return nil, net.ErrClosed
	}
	if table == nil {
		return nil, badConfig("finding %v needs an IP address for the port, as in --ip 192.0.2.1/24", to)
	}
	hop, err := table.NextHop(to.Unmap())
	if err != nil {
		return nil, configError{err}
	}
	if hop == p.local.Addr() {
		return nil, badConfig("%v is this port's own address", hop)
	}
	protocol, limit := "ARP", p.device.waitFor(answerWait)
	if hop.Is6() {
		protocol = "neighbour discovery"
	}
	var mac neighbour.MAC
	in := make([]packet.Packet, port.Batch)
	answered, err := p.device.await(ctx, limit, fmt.Sprintf("%v to answer %s", hop, protocol), func() (known bool) {
		_, _, _ = p.Poll(in, nil) // it fails only on a closed port
		var question []byte
		if mac, known, question = table.Lookup(hop, p.Now()); !known {
			p.sendFrame(question, p.Now())
			p.Wait(p.Now().Add(10 * time.Millisecond))
		}
		return known
	})
	if answered {
		return mac[:], nil
	}
	return nil, cmp.Or(err, fmt.Errorf("no answer to %s for %v on %s within %v (%s)", protocol, hop, p.device.Name, limit, waitHint))
}

// PathMTU returns the MTU that a router last said the path has, or zero.
func (p *Port) PathMTU() int {
	if p.device.neighbours == nil {
		return 0
	}
	return p.device.neighbours.PathMTU()
}
