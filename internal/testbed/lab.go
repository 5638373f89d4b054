package testbed

import (
	"os"
	"testing"
)

// Lab is a tester with both of its ports, "left" and "right", cabled to a kernel
// device. The tester's have no address.
type Lab struct {
	Tester, Device *Namespace
	// Out is the device's port towards the tester's right.
	Out *Interface
}

func newLab(t testing.TB, commands ...string) *Lab {
	t.Helper()
	l := &Lab{Tester: NewNamespace(t), Device: NewNamespace(t)}
	Veth(l.Tester, l.Device, "left", 1500)
	_, l.Out = Veth(l.Tester, l.Device, "right", 1500)
	l.Device.IP(commands...)
	return l
}

// NewBridge makes a lab whose device is a bridge. It sends nothing of its own.
func NewBridge(t testing.TB) *Lab {
	t.Helper()
	l := newLab(t, "link add name switch type bridge mcast_snooping 0", "link set dev left master switch", "link set dev right master switch")
	for _, n := range []*Namespace{l.Tester, l.Device} {
		n.set("ipv6/conf/all/disable_ipv6")
	}
	l.Device.IP("link set dev switch up")
	return l
}

// NewRouter makes a lab whose device is 10.77.0.1/24 and fd77::1/64 on the left,
// and 10.77.1.1/24 and fd77:1::1/64 on the right.
func NewRouter(t testing.TB) *Lab {
	t.Helper()
	l := newLab(t, "address add 10.77.0.1/24 dev left", "address add 10.77.1.1/24 dev right",
		"address add fd77::1/64 dev left nodad", "address add fd77:1::1/64 dev right nodad",
		// It asks for neighbours only from a link-local address, and its own takes a second to be ready.
		"address add fe80::1/64 dev left nodad", "address add fe80::1/64 dev right nodad")
	l.Device.set("ipv4/ip_forward")
	l.Device.set("ipv6/conf/all/forwarding")
	return l
}

// set turns a network setting on.
func (n *Namespace) set(name string) {
	n.t.Helper()
	n.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte("1"), 0) })
}
