// Package hostname turns what a user typed for a host into addresses, and finds
// the one that answers. It asks the system's resolver, and touches nothing else.
package hostname

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// maxAddresses bounds the attempts that one name can cause.
const maxAddresses = 16

// ErrMalformed marks text that no resolver need be asked about.
var ErrMalformed = errors.New("not an IP address or a host name")

// ErrFamily marks an address that -4 or -6 rules out.
var ErrFamily = errors.New("of the wrong family")

// Family is the version of IP to use.
type Family string

// Families, as package net names them.
const (
	Any  Family = "ip"
	IPv4 Family = "ip4"
	IPv6 Family = "ip6"
)

// Version is "4", "6" or empty.
func (f Family) Version() string { return strings.TrimPrefix(string(f), "ip") }

// Allows reports whether addr is of the family.
func (f Family) Allows(addr netip.Addr) bool { return f == Any || (f == IPv4) == addr.Is4() }

// Lookup takes a host name or an address, in brackets or not. It returns at least
// one address, in the order in which to try them.
func Lookup(ctx context.Context, host string, family Family) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		if !family.Allows(addr.Unmap()) {
			return nil, fmt.Errorf("%s is %w for -%s", addr, ErrFamily, family.Version())
		}
		return []netip.Addr{addr.Unmap()}, nil
	}
	if host == "" || strings.ContainsAny(host, ":/ ") || strings.Trim(host, "0123456789.") == "" {
		return nil, fmt.Errorf("%q is %w", host, ErrMalformed)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, string(family), host)
	if err != nil && family != Any {
		return nil, fmt.Errorf("no IPv%s address: %w", family.Version(), err)
	} else if err != nil {
		return nil, err
	}
	return interleave(addrs), nil
}

// interleave keeps the resolver's order within each family, and lets the
// families take turns, so that a broken one costs one attempt (RFC 8305, 4).
func interleave(addrs []netip.Addr) (ordered []netip.Addr) {
	byFamily := map[bool][]netip.Addr{}
	for _, addr := range addrs {
		if addr = addr.Unmap(); !slices.Contains(byFamily[addr.Is4()], addr) {
			byFamily[addr.Is4()] = append(byFamily[addr.Is4()], addr)
		}
	}
	for is4 := addrs[0].Unmap().Is4(); len(byFamily[true])+len(byFamily[false]) > 0 && len(ordered) < maxAddresses; is4 = !is4 {
		if left := byFamily[is4]; len(left) > 0 {
			ordered, byFamily[is4] = append(ordered, left[0]), left[1:]
		}
	}
	return ordered
}

// WithPort gives each address the port.
func WithPort(addrs []netip.Addr, port uint16) []netip.AddrPort {
	servers := make([]netip.AddrPort, len(addrs))
	for i, addr := range addrs {
		servers[i] = netip.AddrPortFrom(addr, port)
	}
	return servers
}
