// Package neighbour finds next hops and their MAC addresses, and answers for
// our own: ARP (RFC 826), neighbour discovery (RFC 4861) and ping. It does no
// I/O: it is given frames and returns the frames to send.
package neighbour

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

const (
	// AskEvery is the least time between two questions about one address.
	AskEvery = 100 * time.Millisecond
	// An answer is checked again after freshFor, and used meanwhile.
	freshFor   = 30 * time.Second
	staleAsk   = time.Second
	maxEntries = 4096
)

// MAC is an Ethernet address.
type MAC = [6]byte

// Table is one interface's addresses and neighbours. All its queues share it,
// off the per-packet path.
type Table struct {
	mac     MAC
	local   netip.Prefix
	gateway netip.Addr

	mutex   sync.Mutex
	entries map[netip.Addr]entry
	claimed []addrRange
	version atomic.Uint32
	pathMTU atomic.Uint32
}

type addrRange struct{ first, last netip.Addr }

type entry struct {
	mac     MAC
	known   bool
	nextAsk units.Time
}

// New returns an empty table. The gateway may be unset.
func New(mac MAC, local netip.Prefix, gateway netip.Addr) *Table {
	return &Table{mac: mac, local: local, gateway: gateway.WithZone(""), entries: map[netip.Addr]entry{}}
}

// Version changes whenever a neighbour's MAC address does.
func (t *Table) Version() uint32 { return t.version.Load() }

// PathMTU returns the MTU that a router last said the path has, or zero.
func (t *Table) PathMTU() int { return int(t.pathMTU.Load()) }

// Claim has the table answer for a range of addresses too, as a tester does for
// the hosts that it stands in for.
func (t *Table) Claim(first, last netip.Addr) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if r := (addrRange{first.WithZone(""), last.WithZone("")}); !slices.Contains(t.claimed, r) {
		t.claimed = append(t.claimed, r)
	}
}

func (t *Table) owns(addr netip.Addr) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return addr.IsValid() && addr == t.local.Addr() ||
		slices.ContainsFunc(t.claimed, func(r addrRange) bool { return !addr.Less(r.first) && !r.last.Less(addr) })
}

// Known returns a neighbour's MAC address if it has been heard, and asks nothing.
func (t *Table) Known(addr netip.Addr) (mac MAC, known bool) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.entries[addr].mac, t.entries[addr].known
}

// NextHop returns whom to hand a packet for an address.
func (t *Table) NextHop(to netip.Addr) (netip.Addr, error) {
	to = to.WithZone("")
	switch {
	case to.BitLen() != t.local.Addr().BitLen():
		return to, fmt.Errorf("%v cannot be reached from %v, which is of another IP version", to, t.local)
	case t.local.Contains(to) || to.IsMulticast() || to.Is6() && to.IsLinkLocalUnicast():
		return to, nil
	case t.gateway.IsValid():
		return t.gateway, nil
	}
	return to, fmt.Errorf("%v is outside %v and there is no gateway", to, t.local.Masked())
}

// Lookup returns a next hop's MAC address if it is known, and a question to
// send if one is due.
func (t *Table) Lookup(hop netip.Addr, now units.Time) (mac MAC, known bool, question []byte) {
	return t.LookupAs(t.local.Addr(), hop, now)
}

// LookupAs is Lookup for a question that comes from a claimed address.
func (t *Table) LookupAs(own, hop netip.Addr, now units.Time) (mac MAC, known bool, question []byte) {
	if hop.IsMulticast() {
		return groupMAC(hop), true, nil
	}
	t.mutex.Lock()
	defer t.mutex.Unlock()
	e, listed := t.entries[hop]
	if !listed || now >= e.nextAsk {
		e.nextAsk = now.Add(AskEvery)
		if e.known {
			e.nextAsk = now.Add(staleAsk)
		}
		t.store(hop, e)
		question = t.question(own, hop)
	}
	return e.mac, e.known, question
}

// learn notes a neighbour's address. A packet that was not addressed to us only updates an
// existing entry.
func (t *Table) learn(addr netip.Addr, mac []byte, spokeToUs bool, now units.Time) {
	if len(mac) != len(MAC{}) || mac[0]&1 != 0 || addr.IsUnspecified() {
		return
	}
	t.mutex.Lock()
	defer t.mutex.Unlock()
	old, listed := t.entries[addr]
	if !listed && !spokeToUs {
		return
	}
	t.store(addr, entry{MAC(mac), true, now.Add(freshFor)})
	if old.mac != MAC(mac) {
		t.version.Add(1)
	}
}

// store keeps the table bounded. Map order picks the victim at random, and a
// neighbour that is still in use is soon asked for again.
func (t *Table) store(addr netip.Addr, e entry) {
	if _, listed := t.entries[addr]; !listed && len(t.entries) >= maxEntries {
		for victim := range t.entries {
			if victim != t.gateway {
				delete(t.entries, victim)
				break
			}
		}
	}
	t.entries[addr] = e
}

// groupMAC maps a multicast address (RFC 1112 section 6.4, RFC 2464 section 7).
func groupMAC(group netip.Addr) MAC {
	b := group.As16()
	if group.Is4() {
		return MAC{0x01, 0x00, 0x5e, b[13] & 0x7f, b[14], b[15]}
	}
	return MAC{0x33, 0x33, b[12], b[13], b[14], b[15]}
}
