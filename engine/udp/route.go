package udp

import (
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// ethernetMTU is assumed where nothing tells a route's MTU.
const ethernetMTU = 1500

// routeTo returns the MTU of the route to peer, and its first link. Connecting
// a UDP socket sends nothing.
func routeTo(peer netip.Addr) (mtu int, first link, err error) {
	fd, err := newSocket(peer)
	if err != nil {
		return 0, first, fmt.Errorf("no route to %v: %w", peer, err)
	}
	defer closeAll([]socket{{fd: fd}})
	const anyPort = 9
	if err := attach(unix.SYS_CONNECT, fd, netip.AddrPortFrom(peer, anyPort)); err != nil {
		return 0, first, fmt.Errorf("no route to %v: %w", peer, err)
	}
	mtu = ethernetMTU
	local, _ := boundTo(fd) // the zero address is on no interface
	if via, found := interfaceWith(local.Addr()); found {
		mtu = via.MTU
		// Packets to the host's own address never reach the link.
		if local.Addr() != peer {
			first = readLink(os.DirFS("/"), via.Name)
		}
	}
	level, option := unix.SOL_IP, unix.IP_MTU
	if peer.Is6() {
		level, option = unix.SOL_IPV6, unix.IPV6_MTU
	}
	// Emulators and sandboxes may lack this option.
	if ofRoute, err := unix.GetsockoptInt(fd, level, option); err == nil {
		mtu = ofRoute
	}
	return mtu, first, nil
}

func interfaceWith(local netip.Addr) (net.Interface, bool) {
	interfaces, _ := net.Interfaces()
	for _, candidate := range interfaces {
		addrs, _ := candidate.Addrs()
		for _, addr := range addrs {
			if network, ok := addr.(*net.IPNet); ok && network.IP.Equal(local.AsSlice()) {
				return candidate, true
			}
		}
	}
	return net.Interface{}, false
}

// link is what a NIC says of itself.
type link struct {
	speed units.Rate
	// virtual means that no wire holds the NIC to its speed.
	virtual bool
}

var (
	// virtualDrivers drive NICs that exist only in virtual machines.
	virtualDrivers = []string{"virtio_net", "vmxnet3", "hv_netvsc", "vif", "ena", "gve", "mana", "ibmveth"}
	// emulatedDrivers drive real NICs that hypervisors also imitate.
	emulatedDrivers = []string{"e1000", "e1000e", "igb", "e100", "8139cp", "8139too", "pcnet32", "tulip", "ne2k-pci"}
	hypervisorFlag  = regexp.MustCompile(`(?m)^flags\b.* hypervisor\b`)
)

// readLink gives no speed to an interface without a device: a veth claims 10 Gb/s.
func readLink(root fs.FS, name string) link {
	folder := "sys/class/net/" + name
	if _, err := fs.Stat(root, folder+"/device"); err != nil {
		return link{}
	}
	text, _ := fs.ReadFile(root, folder+"/speed")
	megabits, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	target, _ := fs.ReadLink(root, folder+"/device/driver")
	driver := path.Base(target)
	virtual := slices.Contains(virtualDrivers, driver)
	if slices.Contains(emulatedDrivers, driver) {
		processors, _ := fs.ReadFile(root, "proc/cpuinfo")
		virtual = hypervisorFlag.Match(processors)
	}
	return link{units.Rate(max(megabits, 0)) * units.Mbps, virtual}
}
