// Package sim runs the real transport and its controllers across the link model
// in virtual time. A seed fixes every result.
package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/pacer"
	"github.com/byteclock/byteclock/transport"
)

// actor is anything that has events.
type actor interface {
	// act handles what is due, and returns the time of the next event.
	act(now units.Time) units.Time
}

// network runs actors in order of time.
type network struct {
	now      units.Time
	actors   []actor
	due      []units.Time
	schedule pacer.Schedule
	spare    []*parcel
	buffer   [packet.MaxMTU]byte
}

func (n *network) add(a actor) (id int) {
	n.actors, n.due = append(n.actors, a), append(n.due, units.Never)
	return len(n.actors) - 1
}

// wake makes sure that an actor runs no later than at.
func (n *network) wake(id int, at units.Time) {
	if at < n.due[id] {
		n.due[id] = at
		n.schedule.Set(id, at)
	}
}

// step runs the next event, or moves the clock to limit and returns false if that comes first.
func (n *network) step(limit units.Time) bool {
	id, at := n.schedule.Peek()
	if at > limit {
		n.now = limit
		return false
	}
	n.now = max(n.now, at)
	n.due[id] = n.actors[id].act(n.now)
	n.schedule.Set(id, n.due[id])
	return true
}

// parcel is a packet on its way. Of its bytes, only those that matter are kept.
type parcel struct {
	from   *host
	head   []byte
	length int
	frame  link.Frame
	hop    int
	queued time.Duration
}

func (n *network) newParcel() *parcel {
	last := len(n.spare) - 1
	if last < 0 {
		return new(parcel)
	}
	p := n.spare[last]
	n.spare = n.spare[:last]
	return p
}

// stage is a link that ends at a router.
type stage struct {
	*link.Link[*parcel]
	network *network
	id      int
}

func (n *network) newStage(config link.Config) (*stage, error) {
	l, err := link.New[*parcel](config)
	s := &stage{Link: l, network: n}
	s.id = n.add(s)
	return s, err
}

func (s *stage) act(now units.Time) units.Time {
	for s.Next() <= now {
		arrival, _ := s.Receive(now)
		arrival.Handle.queued += arrival.Queued
		s.network.forward(now, arrival.Handle)
	}
	return s.Next()
}

// forward puts a parcel on the next stage of its sender's route.
func (n *network) forward(at units.Time, p *parcel) {
	route, to := p.from.route, p.from.peer
	fate := link.Delivered
	if p.hop < len(route)-1 {
		s := route[p.hop]
		p.hop++
		if fate = s.Send(at, p.frame, p); fate == link.Delivered {
			n.wake(s.id, s.Next())
			return
		}
	} else if p.hop < len(route) {
		// Only this sender feeds the peer's inbox, so the last stage needs no event.
		outcome := route[p.hop].Traverse(at, p.frame)
		at, fate, p.queued = outcome.At, outcome.Fate, p.queued+outcome.Queued
	}
	if fate == link.Delivered && to.inbox.Send(at, p.frame, p) == link.Delivered {
		n.wake(to.id, to.inbox.Next())
		return
	}
	n.spare = append(n.spare, p)
}

// host is an endpoint with one peer.
type host struct {
	*transport.Endpoint
	network *network
	id      int
	address netip.AddrPort
	peer    *host
	// route is shared with other hosts. inbox is the private last stretch to this one.
	route []*stage
	inbox *link.Link[*parcel]
	// lateness, if set, gives a delay of each departure that the sender never learns of.
	lateness func() time.Duration
	// arrived, if set, is told of each packet.
	arrived func(size units.Bytes, queued time.Duration)
	in      packet.Packet
	out     [1]packet.Packet

	clock  clock
	stalls stalls
	// stalledUntil is the end of the last stall that held anything up.
	stalledUntil units.Time
}

var (
	clientAddress = netip.MustParseAddrPort("192.0.2.1:49152")
	serverAddress = netip.MustParseAddrPort("192.0.2.2:7447")
)

// newHosts returns a client and its server, each with the link that leads to it.
func (n *network) newHosts(config transport.Config, seed uint64, toServer, toClient link.Config) (client, server *host, err error) {
	config.Simulated, config.Stamp, config.Keys = true, packet.StampSimulated, []transport.Key{{}}
	var hosts [2]*host
	for side, inbox := range []link.Config{toClient, toServer} {
		key := [32]byte{31: byte(side)}
		binary.LittleEndian.PutUint64(key[:], seed)
		config.Rand = rand.NewChaCha8(key)
		h := &host{Endpoint: transport.NewEndpoint(config), network: n}
		if h.inbox, err = link.New[*parcel](inbox); err != nil {
			return nil, nil, err
		}
		h.id, hosts[side] = n.add(h), h
	}
	client, server = hosts[0], hosts[1]
	client.address, client.peer, server.address, server.peer = clientAddress, server, serverAddress, client
	return client, server, nil
}

func (h *host) act(now units.Time) units.Time {
	if resume := h.stalls.resume(now); resume > now {
		h.stalledUntil = resume
		return resume
	}
	n, local := h.network, h.clock.read(now)
	for h.inbox.Next() <= now {
		arrival, _ := h.inbox.Receive(now)
		p := arrival.Handle
		if h.stalls.LateStamps {
			arrival.At = max(arrival.At, h.stalledUntil)
		}
		copy(n.buffer[:], p.head)
		h.in = packet.Packet{
			Data: n.buffer[:p.length], Blank: uint16(p.length - len(p.head)),
			Peer: h.peer.address, At: h.clock.read(arrival.At), Stamp: packet.StampSimulated,
		}
		h.Receive(local, &h.in)
		if h.arrived != nil {
			h.arrived(p.frame.Size, p.queued)
		}
		if !arrival.Again {
			n.spare = append(n.spare, p)
		}
	}
	for h.Deadline(0) <= local {
		h.out[0] = packet.Packet{Data: n.buffer[:]}
		if h.Transmit(local, local, h.out[:]) == 0 {
			break
		}
		h.send(now, &h.out[0])
	}
	return min(h.inbox.Next(), max(h.deadline(), now+1))
}

// deadline is the endpoint's, in true time, and no sooner than the host runs again.
func (h *host) deadline() units.Time { return max(h.clock.when(h.Deadline(0)), h.stalledUntil) }

func (h *host) send(now units.Time, out *packet.Packet) {
	p := h.network.newParcel()
	*p = parcel{
		from: h, head: append(p.head[:0], out.Data[:len(out.Data)-int(out.Blank)]...), length: len(out.Data),
		frame: link.Frame{Size: packet.WireSize(len(out.Data), out.Peer), TTL: out.TTL},
	}
	if local := h.clock.read(now); out.Tag != 0 && out.At != local {
		h.Departed(packet.Departure{Tag: out.Tag, At: local})
	}
	if h.lateness != nil {
		now = now.Add(h.lateness())
	}
	h.network.forward(now, p)
}
