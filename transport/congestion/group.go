// Coupling for connections that carry one transfer, so that together they take
// one flow's share of a bottleneck that they have in common (as RFC 6356 asks of
// multipath TCP), and yet each fills a limit that it meets alone.
//
// Each member keeps its own controller, and applies its law to the group's sum.
// A loss that ends one member's round of growth ends every member's, as in the
// flow state exchange of RFC 8699. They share only their number, the sum of their
// rates and a count of such signals, which they touch once for an ACK or a step.

package congestion

import (
	"sync/atomic"

	"github.com/byteclock/byteclock/internal/units"
)

// Group couples the controllers that are made with it. Their connections may be
// on different workers. The zero Group has one member.
type Group struct {
	others atomic.Int64
	// rate is the sum of the rates that members have published, in bits a second.
	rate atomic.Int64
	// signals counts the times that the group has answered a loss or, with BBR, begun to probe.
	signals atomic.Uint64
}

// SetSize says how many connections carry the transfer.
func (g *Group) SetSize(members int) { g.others.Store(int64(max(members, 1) - 1)) }

// A member is one controller's place in its group, if it has one.
type member struct {
	group   *Group
	signals uint64 // those that it knows of
	// published is its own part of the group's rate, and rest the others' part at that time.
	published, rest int64
}

// flows is the size of the group.
func (m *member) flows() int {
	if m.group == nil {
		return 1
	}
	return 1 + int(m.group.others.Load())
}

func (m *member) publish(rate units.Rate) {
	if m.group != nil {
		m.rest, m.published = m.group.rate.Add(int64(rate)-m.published)-int64(rate), int64(rate)
	}
}

// total is the group's rate, with this member at the given one.
func (m *member) total(rate units.Rate) units.Rate { return rate + units.Rate(m.rest) }

func (m *member) join(group *Group) {
	m.group = group
	m.heard() // what came before is no concern of a new controller
}

// heard reports whether another member has signalled since the last call.
func (m *member) heard() bool {
	if m.group == nil {
		return false
	}
	known := m.signals
	m.signals = m.group.signals.Load()
	return m.signals != known
}

// tell signals to the others.
func (m *member) tell() {
	if m.group != nil {
		m.signals = m.group.signals.Add(1)
	}
}

func (r *rapid) join(group *Group) { r.capacity.join(group) }
