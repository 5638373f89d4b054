package udp

import (
	"encoding/binary"
	"hash/maphash"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"
)

// sockaddr is the kernel's sockaddr_in6. A sockaddr_in fits in its first bytes.
type sockaddr struct {
	family uint16
	port   [2]byte
	ip4    [4]byte // the flow label, in IPv6
	ip6    [16]byte
	scope  uint32
}

// set writes an address for a socket of the given family and returns its size.
func (s *sockaddr) set(to netip.AddrPort, socket6 bool, zones *zones) uint32 {
	*s = sockaddr{family: unix.AF_INET6}
	binary.BigEndian.PutUint16(s.port[:], to.Port())
	if !socket6 && to.Addr().Is4() {
		s.family, s.ip4 = unix.AF_INET, to.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	s.ip6 = to.Addr().As16()
	if zone := to.Addr().Zone(); zone != "" {
		s.scope = zones.index(zone)
	}
	return unix.SizeofSockaddrInet6
}

func (s *sockaddr) get(zones *zones) netip.AddrPort {
	port := binary.BigEndian.Uint16(s.port[:])
	if s.family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4(s.ip4), port)
	}
	addr := netip.AddrFrom16(s.ip6).Unmap()
	if s.scope != 0 {
		addr = addr.WithZone(zones.name(s.scope))
	}
	return netip.AddrPortFrom(addr, port)
}

// zones remembers the interfaces of link-local addresses. An answer bears the
// zone as the caller spelled it, by name or by number.
type zones []zone

type zone struct {
	name  string
	index uint32
}

func (z *zones) index(name string) uint32 {
	for _, known := range *z {
		if known.name == name {
			return known.index
		}
	}
	index, _ := strconv.Atoi(name)
	if found, err := net.InterfaceByName(name); err == nil {
		index = found.Index
	}
	*z = append(*z, zone{name, uint32(index)})
	return uint32(index)
}

func (z *zones) name(index uint32) string {
	for _, known := range *z {
		if known.index == index {
			return known.name
		}
	}
	name := strconv.Itoa(int(index))
	if found, err := net.InterfaceByIndex(int(index)); err == nil {
		name = found.Name
	}
	*z = append(*z, zone{name, index})
	return name
}

// origins remembers which of the host's addresses each peer wrote to, so that
// answers come from it. It is a cache of fixed size: strangers cannot grow it,
// and a peer that it forgot is back with its next packet.
type origins struct {
	seed maphash.Seed
	sets [1024][4]origin
}

type origin struct {
	peer  netip.AddrPort
	local netip.Addr
}

func newOrigins() *origins { return &origins{seed: maphash.MakeSeed()} }

func (o *origins) set(peer netip.AddrPort) []origin {
	ip := peer.Addr().As16()
	return o.sets[(maphash.Bytes(o.seed, ip[:])+uint64(peer.Port()))%uint64(len(o.sets))][:]
}

// remember moves the peer to the front of its set, pushing out the stalest.
func (o *origins) remember(peer netip.AddrPort, local netip.Addr) {
	set, at := o.set(peer), 0
	for at < len(set)-1 && set[at].peer != peer {
		at++
	}
	copy(set[1:at+1], set)
	set[0] = origin{peer, local}
}

func (o *origins) recall(peer netip.AddrPort) netip.Addr {
	for _, known := range o.set(peer) {
		if known.peer == peer {
			return known.local
		}
	}
	return netip.Addr{}
}
