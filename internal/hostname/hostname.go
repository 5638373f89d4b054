// Package hostname turns what a user typed for a host into an address. It asks
// the system's resolver, and touches nothing else.
package hostname

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
)

// ErrMalformed marks text that no resolver need be asked about.
var ErrMalformed = errors.New("not an IP address or a host name")

// Lookup takes a host name or an address, in brackets or not.
func Lookup(ctx context.Context, host string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return addr.Unmap(), nil
	}
	if host == "" || strings.ContainsAny(host, ":/ ") || strings.Trim(host, "0123456789.") == "" {
		return netip.Addr{}, fmt.Errorf("%q is %w", host, ErrMalformed)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.Addr{}, err
	}
	return addrs[0].Unmap(), nil
}
