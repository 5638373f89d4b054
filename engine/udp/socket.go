package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// bufferSize rides out a stall of some 20 ms at 10 Gb/s.
const bufferSize = 32 << 20

// socket is a bound, non-blocking UDP socket.
type socket struct {
	fd    int
	local netip.AddrPort
	// stamps is whether the kernel agreed to stamp packets.
	stamps bool
}

func (s socket) is6() bool { return s.local.Addr().Is6() }

func closeAll(sockets []socket) {
	for _, s := range sockets {
		_ = unix.Close(s.fd)
	}
}

// bindGroup binds n sockets to one address. The first binds before it allows
// sharing, so that a second server fails instead of joining the group. A kernel
// that cannot steer among them gets one socket.
func bindGroup(local netip.AddrPort, n int, noIPv4 bool) ([]socket, error) {
	first, err := bind(local, false, noIPv4)
	if err != nil {
		return nil, err
	}
	group := []socket{first}
	if n == 1 {
		return group, nil
	}
	err = unix.SetsockoptInt(first.fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	for err == nil && len(group) < n {
		var next socket
		if next, err = bind(first.local, true, noIPv4); err == nil {
			group = append(group, next)
		}
	}
	if err == nil {
		err = first.steer(n)
	}
	if err != nil {
		closeAll(group)
		if errors.Is(err, unix.ENOPROTOOPT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
			return bindGroup(first.local, 1, noIPv4)
		}
		return nil, fmt.Errorf("share UDP port %d among %d queues: %w", first.local.Port(), n, err)
	}
	return group, nil
}

// steer deals packets out to the group by their second payload byte.
func (s socket) steer(n int) error {
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: steeringByte},
		{Code: unix.BPF_ALU | unix.BPF_MOD | unix.BPF_K, K: uint32(n)},
		{Code: unix.BPF_RET | unix.BPF_A},
	}
	return unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF,
		&unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

func bind(local netip.AddrPort, shared, noIPv4 bool) (socket, error) {
	addr := local.Addr().Unmap()
	if !addr.IsValid() {
		addr = netip.IPv6Unspecified()
	}
	fd, err := newSocket(addr)
	if errors.Is(err, unix.EAFNOSUPPORT) && addr.IsUnspecified() && !noIPv4 {
		addr = netip.IPv4Unspecified()
		fd, err = newSocket(addr)
	}
	if err != nil {
		return socket{}, fmt.Errorf("open a UDP socket: %w", err)
	}
	s := socket{fd: fd, local: netip.AddrPortFrom(addr, local.Port())}
	s.tune(shared)
	if noIPv4 {
		err = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_V6ONLY, 1)
	}
	if err == nil {
		err = attach(unix.SYS_BIND, fd, s.local)
	}
	if err == nil {
		s.local, err = boundTo(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return socket{}, fmt.Errorf("listen on UDP %v: %w", netip.AddrPortFrom(addr, local.Port()), err)
	}
	return s, nil
}

func newSocket(addr netip.Addr) (int, error) {
	family := unix.AF_INET
	if addr.Is6() {
		family = unix.AF_INET6
	}
	return unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
}

// tune asks for everything that helps. The port works without what is refused.
func (s *socket) tune(shared bool) {
	set := func(level, option, value int) bool { return unix.SetsockoptInt(s.fd, level, option, value) == nil }
	if shared {
		set(unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	}
	if !set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize) {
		set(unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize)
	}
	if !set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize) {
		set(unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize)
	}
	s.stamps = set(unix.SOL_SOCKET, unix.SO_TIMESTAMPING, unix.SOF_TIMESTAMPING_SOFTWARE|
		unix.SOF_TIMESTAMPING_RX_SOFTWARE|unix.SOF_TIMESTAMPING_OPT_ID|unix.SOF_TIMESTAMPING_OPT_TSONLY)
	set(unix.SOL_UDP, unix.UDP_GRO, 1)

	// An IPv6 socket obeys the IPv4 options when it talks to an IPv4 peer.
	// PROBE forbids fragments and leaves the path MTU to the transport.
	set(unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
	set(unix.SOL_IP, unix.IP_RECVERR, 1)
	everywhere := s.local.Addr().IsUnspecified()
	if everywhere {
		set(unix.SOL_IP, unix.IP_PKTINFO, 1)
	}
	if !s.is6() {
		return
	}
	set(unix.SOL_IPV6, unix.IPV6_V6ONLY, 0)
	set(unix.SOL_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
	set(unix.SOL_IPV6, unix.IPV6_DONTFRAG, 1)
	set(unix.SOL_IPV6, unix.IPV6_RECVERR, 1)
	if everywhere {
		set(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
		// Hear the IPv4 groups that the host has joined, as an IPv4 socket does by default.
		set(unix.SOL_IP, unix.IP_MULTICAST_ALL, 1)
	}
}

// smallerBuffer returns the size of the receive or the send buffer, whichever is less.
func (s socket) smallerBuffer() units.Bytes {
	least := units.Bytes(bufferSize)
	for _, option := range []int{unix.SO_RCVBUF, unix.SO_SNDBUF} {
		// Linux reports twice what it granted: the other half is for its own records.
		if size, err := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, option); err == nil {
			least = min(least, units.Bytes(size/2))
		}
	}
	return least
}

func (s socket) offersGSO() bool {
	_, err := unix.GetsockoptInt(s.fd, unix.SOL_UDP, unix.UDP_SEGMENT)
	return err == nil
}

// overflows returns how often the receive buffer had no room. The kernel counts
// a super-packet once.
func (s socket) overflows() uint64 {
	var memory [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(memory))
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&memory)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(memory[unix.SK_MEMINFO_DROPS])
}

// attach binds or connects a socket.
func attach(call uintptr, fd int, to netip.AddrPort) error {
	var name sockaddr
	size := name.set(to, to.Addr().Is6(), new(zones))
	if _, _, errno := unix.Syscall(call, uintptr(fd), uintptr(unsafe.Pointer(&name)), uintptr(size)); errno != 0 {
		return errno
	}
	return nil
}

func boundTo(fd int) (netip.AddrPort, error) {
	var name sockaddr
	size := uint32(unsafe.Sizeof(name))
	_, _, errno := unix.RawSyscall(unix.SYS_GETSOCKNAME, uintptr(fd), uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)))
	if errno != 0 {
		return netip.AddrPort{}, errno
	}
	return name.get(new(zones)), nil
}
