package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/units"
)

// Namespace is a network namespace with no way out but the veths given to it.
type Namespace struct {
	Name string
	t    testing.TB
}

// Interface is one end of a veth.
type Interface struct {
	Name string
	// Addr is its IPv4 address, if it has one.
	Addr string
	In   *Namespace
}

var namespaces atomic.Int32

// NewNamespace makes a namespace with its loopback up. It takes root.
func NewNamespace(t testing.TB) *Namespace {
	t.Helper()
	n := &Namespace{fmt.Sprintf("byteclock-test-%d-%d", os.Getpid(), namespaces.Add(1)), t}
	if out, err := exec.Command(Tool(t, "ip"), "netns", "add", n.Name).CombinedOutput(); err != nil {
		Missing(t, "cannot make a network namespace, which takes root: %s", out)
	}
	t.Cleanup(func() { _ = exec.Command("ip", "netns", "delete", n.Name).Run() })
	n.IP("link set lo up")
	return n
}

// Command returns a command that will run in the namespace.
func (n *Namespace) Command(program string, args ...string) *exec.Cmd {
	return exec.Command("ip", append([]string{"netns", "exec", n.Name, program}, args...)...)
}

// Start starts a program in the namespace.
func (n *Namespace) Start(program string, args ...string) *Process {
	n.t.Helper()
	return StartCommand(n.t, n.Command(program, args...))
}

// Run runs a program in the namespace to its end.
func (n *Namespace) Run(program string, args ...string) Result {
	n.t.Helper()
	return n.Start(program, args...).Wait()
}

// IP runs commands of ip(8), such as "route add default via 10.0.0.1".
func (n *Namespace) IP(commands ...string) {
	n.t.Helper()
	cmd := exec.Command("ip", "-netns", n.Name, "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	StartCommand(n.t, cmd).Wait().Expect(0)
}

// Do calls f on a thread inside the namespace. Sockets that f opens stay there.
func (n *Namespace) Do(f func() error) {
	n.t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		file, err := os.Open("/run/netns/" + n.Name)
		if err == nil {
			defer file.Close()
			err = unix.Setns(int(file.Fd()), unix.CLONE_NEWNET)
		}
		if err == nil {
			err = f()
		}
		done <- err
	}()
	if err := <-done; err != nil {
		n.t.Fatal(err)
	}
}

// Veth joins two namespaces. Both ends have the given name, and no address.
func Veth(a, b *Namespace, name string, mtu int) (*Interface, *Interface) {
	a.t.Helper()
	a.IP(fmt.Sprintf("link add %[1]s mtu %[2]d type veth peer name %[1]s mtu %[2]d netns %[3]s", name, mtu, b.Name), "link set "+name+" up")
	b.IP("link set " + name + " up")
	return &Interface{Name: name, In: a}, &Interface{Name: name, In: b}
}

// SetAddress gives the interface an address such as "10.0.0.1/24".
func (i *Interface) SetAddress(cidr string) {
	i.In.t.Helper()
	i.In.IP("address add " + cidr + " dev " + i.Name)
	i.Addr, _, _ = strings.Cut(cidr, "/")
}

// Shape holds what leaves the interface to a wire rate, with a queue of limit
// bytes. The kernel spaces packets well only up to a few hundred Mb/s.
func (i *Interface) Shape(rate units.Rate, limit units.Bytes) {
	i.In.t.Helper()
	mtu, _ := strconv.Atoi(strings.TrimSpace(i.In.Run("cat", "/sys/class/net/"+i.Name+"/mtu").Expect(0).Stdout))
	i.In.Run("tc", strings.Fields(fmt.Sprintf("qdisc replace dev %s root stab overhead 24 tbf rate %.0fbit burst %d limit %d",
		i.Name, float64(rate), 2*(mtu+114), int64(limit)))...).Expect(0)
}

// NoOffloads makes the interface carry whole frames with their checksums, as a
// raw socket or DPDK at the other end needs.
func (i *Interface) NoOffloads() {
	i.In.t.Helper()
	i.In.Run(Tool(i.In.t, "ethtool"), "-K", i.Name, "tx", "off", "tso", "off", "gso", "off", "gro", "off").Expect(0)
}

// Path is a client and a server with a line of routers between them. Link i,
// counted from 0, is "link<i>" and 10.77.i.0/24, with .1 on the client's side.
type Path struct {
	Client, Server *Namespace
	Routers        []*Namespace
	// Forward holds each link's end that sends towards the server, and Back the other.
	Forward, Back []*Interface
	// ClientAddr and ServerAddr are those of Forward[0] and the last of Back.
	ClientAddr, ServerAddr string
}

// NewPath makes a path with that many routers, which may be none.
func NewPath(t testing.TB, routers, mtu int) *Path {
	t.Helper()
	hosts := make([]*Namespace, routers+2)
	for i := range hosts {
		hosts[i] = NewNamespace(t)
	}
	p := &Path{Client: hosts[0], Routers: hosts[1 : routers+1], Server: hosts[routers+1]}
	for i := range routers + 1 {
		near, far := Veth(hosts[i], hosts[i+1], fmt.Sprintf("link%d", i), mtu)
		near.SetAddress(fmt.Sprintf("10.77.%d.1/24", i))
		far.SetAddress(fmt.Sprintf("10.77.%d.2/24", i))
		near.In.IP("route replace default via " + far.Addr)
		routes := []string{"route add default via " + near.Addr}
		for earlier := range i {
			routes = append(routes, fmt.Sprintf("route add 10.77.%d.0/24 via %s", earlier, near.Addr))
		}
		far.In.IP(routes...)
		p.Forward, p.Back = append(p.Forward, near), append(p.Back, far)
	}
	for _, router := range p.Routers {
		router.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) })
	}
	p.ClientAddr, p.ServerAddr = p.Forward[0].Addr, p.Back[routers].Addr
	return p
}
