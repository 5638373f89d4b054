package dissect

import (
	"fmt"
	"strings"

	"github.com/byteclock/byteclock/internal/ether"
)

// Route is a digest of the tags, labels and tunnels around an IP packet. It is
// zero for a plain one. Packets with equal addresses and ports belong to
// different flows if their routes differ.
type Route struct {
	// Network covers what both directions of a connection have in common: VLANs,
	// sessions, virtual networks, and the pair of each tunnel's ends.
	Network uint64
	// Labels covers the numbers that each direction has to itself.
	Labels uint64
}

// Route digests the headers around the innermost IP packet.
func (f *Frame) Route() (r Route) {
	for _, h := range f.headers[:f.inner] {
		switch {
		case h.Kind == IPv4 || h.Kind == IPv6:
			from, to := f.tunnel(h).Addresses(f.Data)
			r.Network = mix(r.Network, mixAll(from.As16())+mixAll(to.As16()))
		case !h.separates():
		case h.Kind == MPLS || h.Kind == GRE || h.Kind == GTP || h.Kind == L2TP:
			r.Labels = mix(r.Labels, uint64(h.Kind)<<32|uint64(h.ID))
		default:
			r.Network = mix(r.Network, uint64(h.Kind)<<32|uint64(h.ID))
		}
	}
	return r
}

// Via describes the same headers in words. It is empty for a plain packet.
func (f *Frame) Via() string {
	if !f.HasIP {
		return ""
	}
	var parts []string
	ends := "" // of the tunnel whose outer IP header came last
	for _, h := range f.headers[:f.inner+1] {
		switch {
		case h.Kind == IPv4 || h.Kind == IPv6:
			if ends != "" {
				parts = append(parts, "IP"+ends)
			}
			from, to := f.tunnel(h).Addresses(f.Data)
			ends = fmt.Sprintf(" from %v to %v", from, to)
		case h.Kind == GRE && h.ID == 0:
			parts, ends = append(parts, "GRE"+ends), ""
		case h.separates():
			parts, ends = append(parts, fmt.Sprintf("%v %d%s", h.Kind, h.ID, ends)), ""
		}
	}
	return strings.Join(parts, ", ")
}

func (f *Frame) tunnel(h Header) *ether.Layout {
	return &ether.Layout{Network: int(h.Offset), IPv6: h.Kind == IPv6}
}

// separates reports whether the header's ID keeps traffic apart.
func (h Header) separates() bool {
	switch h.Kind {
	case VLAN:
		return h.ID != 0 // Zero gives only a priority.
	case MPLS, PPPoE, GRE, ERSPAN, VXLAN, Geneve, GTP, L2TP, Backbone:
		return true
	}
	return false
}

// mix is the finaliser of SplitMix64.
func mix(sum, value uint64) uint64 {
	x := sum + value + 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func mixAll(address [16]byte) (sum uint64) {
	for i := 0; i < len(address); i += 4 {
		sum = mix(sum, uint64(be32(address[i:])))
	}
	return sum
}
