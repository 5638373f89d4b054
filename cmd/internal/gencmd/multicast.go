package gencmd

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/byteclock/byteclock/cmd/internal/cli"
)

// group is a multicast address, and the interface on which to join it, if one is named.
type group struct {
	addr netip.Addr
	on   string
}

// readGroups returns those of --join, and the address listened on if it is one.
func (o *sinkOptions) readGroups(listen netip.Addr) (groups []group, err error) {
	if listen.IsMulticast() {
		groups = append(groups, group{listen.WithZone(""), listen.Zone()})
	}
	for _, text := range o.groups {
		text, name, _ := strings.Cut(strings.TrimSpace(text), "%")
		addr, err := netip.ParseAddr(text)
		if err != nil || !addr.IsMulticast() {
			return nil, cli.Usagef("--join: %q is not a multicast address, such as 239.1.2.3 or ff15::1", text)
		}
		groups = append(groups, group{addr.Unmap(), name})
	}
	return groups, nil
}

// joinGroup makes this host a member of a multicast group until the result is
// closed: on the named interface, or else on all that can. Linux then hands the
// group's packets to any socket on their port.
func joinGroup(group netip.Addr, name string) (io.Closer, error) {
	network := "udp6"
	if group.Is4() {
		network = "udp4"
	}
	holder, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, fmt.Errorf("join %v: %w", group, err)
	}
	join := ipv6.NewPacketConn(holder).JoinGroup
	if group.Is4() {
		join = ipv4.NewPacketConn(holder).JoinGroup
	}
	interfaces, err := net.Interfaces()
	joined := false
	for _, each := range interfaces {
		if each.Name == name || name == "" && each.Flags&net.FlagUp != 0 && each.Flags&(net.FlagMulticast|net.FlagLoopback) != 0 {
			refusal := join(&each, &net.UDPAddr{IP: group.AsSlice()})
			joined, err = joined || refusal == nil, cmp.Or(err, refusal)
		}
	}
	if joined {
		return holder, nil
	}
	_ = holder.Close()
	if err == nil {
		return nil, cli.Usagef("cannot join %v: there is no interface %s; `ip link` lists them", group, cmp.Or(name, "that is up"))
	}
	return nil, fmt.Errorf("join %v: %w", group, err)
}
