package udp

import (
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// gsoRetry is how long a refusal is remembered, since routes change.
const gsoRetry = 10 * time.Second

// gsoRefusals holds the peers whose route cannot take super-packets, such as
// one through IPsec. A peer that is pushed out costs one more failed send.
type gsoRefusals struct {
	peers [32]struct {
		addr  netip.Addr
		until units.Time
	}
	next int
	// lastUntil spares the search while no entry is in force.
	lastUntil units.Time
}

func (r *gsoRefusals) add(addr netip.Addr, present units.Time) {
	r.lastUntil = present.Add(gsoRetry)
	r.peers[r.next].addr, r.peers[r.next].until = addr, r.lastUntil
	r.next = (r.next + 1) % len(r.peers)
}

func (r *gsoRefusals) has(addr netip.Addr, present units.Time) bool {
	if present >= r.lastUntil {
		return false
	}
	for i := range r.peers {
		if r.peers[i].addr == addr && present < r.peers[i].until {
			return true
		}
	}
	return false
}
