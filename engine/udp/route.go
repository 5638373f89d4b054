package udp

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// routeTo returns the MTU of the route to peer and, if it is known, the rate
// of its first link. Connecting a UDP socket sends nothing.
func routeTo(peer netip.Addr) (mtu int, rate units.Rate, err error) {
	fd, err := newSocket(peer)
	if err != nil {
		return 0, 0, fmt.Errorf("no route to %v: %w", peer, err)
	}
	defer closeAll([]socket{{fd: fd}})
	const anyPort = 9
	if err := attach(unix.SYS_CONNECT, fd, netip.AddrPortFrom(peer, anyPort)); err != nil {
		return 0, 0, fmt.Errorf("no route to %v: %w", peer, err)
	}
	level, option := unix.SOL_IP, unix.IP_MTU
	if peer.Is6() {
		level, option = unix.SOL_IPV6, unix.IPV6_MTU
	}
	if mtu, err = unix.GetsockoptInt(fd, level, option); err != nil {
		return 0, 0, fmt.Errorf("read the MTU of the route to %v: %w", peer, err)
	}
	// Packets to the host's own address never reach the link.
	if local, err := boundTo(fd); err == nil && local.Addr() != peer {
		rate = speedOf(interfaceWith(local.Addr()))
	}
	return mtu, rate, nil
}

func interfaceWith(local netip.Addr) string {
	interfaces, _ := net.Interfaces()
	for _, candidate := range interfaces {
		addrs, _ := candidate.Addrs()
		for _, addr := range addrs {
			if network, ok := addr.(*net.IPNet); ok && network.IP.Equal(local.AsSlice()) {
				return candidate.Name
			}
		}
	}
	return ""
}

// speedOf believes only hardware: a veth claims 10 Gb/s and has no limit.
func speedOf(name string) units.Rate {
	folder := filepath.Join("/sys/class/net", name)
	if _, err := os.Stat(filepath.Join(folder, "device")); err != nil {
		return 0
	}
	text, _ := os.ReadFile(filepath.Join(folder, "speed"))
	megabits, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return units.Rate(max(megabits, 0)) * units.Mbps
}
