package udp

import (
	"fmt"
	"io/fs"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

// refusal makes the kernel answer a system call with errno, whenever the
// argument at that index has that value.
type refusal struct {
	call, index, value uint32
	errno              unix.Errno
}

func lacking(call, option uint32) refusal { return refusal{call, 2, option, unix.ENOPROTOOPT} }

// refuse puts a seccomp filter on the test's thread, which ends with the test.
func refuse(t *testing.T, refusals ...refusal) {
	t.Helper()
	const load, equals, argumentsAt = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, 16
	var filter []unix.SockFilter
	for _, r := range refusals {
		filter = append(filter, []unix.SockFilter{
			{Code: load}, {Code: equals, K: r.call, Jf: 3},
			{Code: load, K: argumentsAt + 8*r.index}, {Code: equals, K: r.value, Jf: 1},
			{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(r.errno)},
		}...)
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW})
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(program))); errno != 0 {
		testbed.Missing(t, "no seccomp: %v", errno)
	}
}

func TestNoOptionalSocketOptionIsFatal(t *testing.T) {
	cases := []refusal{lacking(unix.SYS_GETSOCKOPT, unix.IP_MTU), lacking(unix.SYS_GETSOCKOPT, unix.IPV6_MTU),
		lacking(unix.SYS_GETSOCKOPT, unix.UDP_SEGMENT), lacking(unix.SYS_GETSOCKOPT, unix.SO_MEMINFO)}
	for _, option := range []uint32{unix.SO_REUSEPORT, unix.SO_ATTACH_REUSEPORT_CBPF, unix.SO_TIMESTAMPING, unix.UDP_GRO,
		unix.IP_MTU_DISCOVER, unix.IP_RECVERR, unix.IP_PKTINFO, unix.IPV6_DONTFRAG, unix.IPV6_RECVPKTINFO} {
		cases = append(cases, lacking(unix.SYS_SETSOCKOPT, option))
	}
	for _, c := range cases {
		t.Run(fmt.Sprint(c.call, "-", c.value), func(t *testing.T) {
			refuse(t, c)
			queues := openAll(t, Config{Queues: 2})
			server, steers := queues[0].(*socketPort), c.value != unix.SO_REUSEPORT && c.value != unix.SO_ATTACH_REUSEPORT_CBPF
			if warned := strings.Contains(fmt.Sprint(server.Warnings()), "one worker instead of 2"); warned == steers || (len(queues) == 2) != steers {
				t.Errorf("%d queues, with warnings %q", len(queues), server.Warnings())
			}
			for _, host := range []string{"127.0.0.1", "::1"} {
				client := openAll(t, Config{Peer: netip.MustParseAddr(host)})[0]
				if mtu := client.Info().MTU; mtu != packet.MaxMTU {
					t.Errorf("the MTU to %s is %d", host, mtu)
				}
				send(t, client, slices.Repeat([]packet.Packet{{Data: []byte{1, 0, 1}, Peer: via(host, server), Tag: 1}}, 3)...)
				collect(t, client, 0, 3)
				collect(t, server, 3, 0)
			}
		})
	}
}

func TestASendThatFailsWithoutAReasonIsDropped(t *testing.T) {
	p := open(t)
	refuse(t, refusal{unix.SYS_SENDMMSG, 0, uint32(p.fd), 0})
	if send(t, p, packet.Packet{Data: []byte("lost"), Peer: via("127.0.0.1", p)}); p.Info().SendDrops != 1 {
		t.Errorf("%d drops", p.Info().SendDrops)
	}
}

func TestSmallBuffersAreReported(t *testing.T) {
	for _, option := range []int{unix.SO_RCVBUF, unix.SO_SNDBUF} {
		p := open(t)
		_ = unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, option, 100_000)
		if got := p.Warnings(); len(got) != 1 || !strings.Contains(got[0], "only 100 kB") || !strings.Contains(got[0], "net.core.rmem_max=33554432 ") {
			t.Errorf("warnings: %q", got)
		}
	}
}

func TestARouteThatRefusesGSOSparesOtherPeers(t *testing.T) {
	server, client := open(t), open(t)
	// leavesTogether sends a run of packets, and reports whether they were one super-packet.
	leavesTogether := func(host string) bool {
		send(t, server, slices.Repeat([]packet.Packet{{Data: make([]byte, 1000), Peer: via(host, client), Tag: 1}}, 5)...)
		_, gone := collect(t, server, 0, 5)
		collect(t, client, 5, 0)
		return gone[0].At == gone[4].At
	}
	t.Run("refused", func(t *testing.T) {
		// EIO is how such a route answers. Only the super-packet is sent as a batch of one.
		refuse(t, refusal{unix.SYS_SENDMMSG, 2, 1, unix.EIO})
		if leavesTogether("127.0.0.2") {
			t.Error("the kernel took the super-packet")
		}
		refused, until := netip.MustParseAddr("127.0.0.2"), server.withoutGSO.lastUntil
		if !server.withoutGSO.has(refused, until-1) || server.withoutGSO.has(refused, until) {
			t.Error("the refusal is not remembered for just its time")
		}
	})
	if !leavesTogether("127.0.0.3") {
		t.Error("another peer lost GSO")
	}
}

func TestOnlyAWireLimitsTheRate(t *testing.T) {
	const bareMetal, guest = "flags\t: fpu sse\n", "flags\t: fpu hypervisor sse\n"
	for _, c := range []struct {
		driver, processor string
		virtual           bool
	}{
		{"virtio_net", "", true}, {"vmxnet3", guest, true}, {"hv_netvsc", guest, true}, {"e1000", guest, true},
		{"e1000", bareMetal, false}, {"ixgbe", bareMetal, false}, {"ixgbe", guest, false},
	} {
		root := fstest.MapFS{
			"proc/cpuinfo":                     {Data: []byte(c.processor)},
			"sys/class/net/veth0/speed":        {Data: []byte("10000\n")},
			"sys/class/net/eth0/speed":         {Data: []byte("1000\n")},
			"sys/class/net/eth0/device/driver": {Data: []byte("../../bus/drivers/" + c.driver), Mode: fs.ModeSymlink},
		}
		if got, veth := readLink(root, "eth0"), readLink(root, "veth0"); got != (link{units.Gbps, c.virtual}) || veth != (link{}) {
			t.Errorf("%+v: got %+v, and %+v for a veth", c, got, veth)
		}
	}
}
