package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/engine/udp"
	"github.com/byteclock/byteclock/internal/hostname"
	"github.com/byteclock/byteclock/internal/keyfile"
	"github.com/byteclock/byteclock/transport"
)

// LoadKey reads a file written by "byteclock keygen", and names the key after it.
func LoadKey(path string) (transport.Key, error) {
	secret, err := keyfile.Load(path)
	return transport.Key{Name: path, Secret: secret}, err
}

// Dial connects to a Listener at "host:port" from a UDP socket of its own,
// which lasts as long as the connection. The context bounds only the handshake.
// Of several addresses it takes the first that answers.
func Dial(ctx context.Context, address string, key transport.Key) (*Conn, error) {
	servers, err := resolve(ctx, address)
	if err != nil {
		return nil, err
	}
	if !servers[0].Addr().IsValid() {
		return nil, errors.New("engine: Dial needs a host")
	}
	dial := func(ctx context.Context, server netip.AddrPort) (*Conn, error) { return dialSocket(ctx, server, key) }
	return hostname.Race(ctx, servers, dial, func(c *Conn) { c.Abort("another address answered first") })
}

func dialSocket(ctx context.Context, server netip.AddrPort, key transport.Key) (*Conn, error) {
	worker, stop, err := startSocket(udp.Config{Peer: server.Addr()}, transport.Config{Lane: uint8(rand.Uint32())})
	if err != nil {
		return nil, err
	}
	c, err := worker.Dial(ctx, server, key)
	if err != nil {
		stop()
		return nil, err
	}
	go func() {
		<-c.finished.done
		stop()
	}()
	return c, nil
}

// Listener accepts clients on a UDP socket. It is a net.Listener whose connections are *Conn.
type Listener struct {
	worker *Worker
	addr   net.Addr
	open   context.Context
	close  context.CancelCauseFunc
	// users counts the listener and its connections, which share the socket.
	mu    sync.Mutex
	users int
	stop  func()
}

// Listen binds "host:port", or ":port" for every interface, and accepts
// clients that hold one of the keys.
func Listen(address string, keys ...transport.Key) (*Listener, error) {
	if len(keys) == 0 {
		return nil, errors.New("engine: Listen needs a key")
	}
	local, err := resolve(context.Background(), address)
	if err != nil {
		return nil, err
	}
	l := &Listener{users: 1}
	if l.worker, l.stop, err = startSocket(udp.Config{Listen: local[0]}, transport.Config{Keys: keys}); err != nil {
		return nil, err
	}
	l.addr = localAddr(l.worker.port)
	l.open, l.close = context.WithCancelCause(context.Background())
	return l, nil
}

// Accept waits for the next client.
func (l *Listener) Accept() (net.Conn, error) {
	if err := context.Cause(l.open); err != nil {
		return nil, err
	}
	c, err := l.worker.Accept(l.open)
	if err != nil {
		return nil, err
	}
	l.use(1)
	go func() {
		<-c.finished.done
		l.use(-1)
	}()
	return c, nil
}

// Addr returns the bound address as a *net.UDPAddr.
func (l *Listener) Addr() net.Addr { return l.addr }

// Close refuses new clients, and those that wait for Accept. Accepted
// connections live on, and the socket closes after the last of them.
func (l *Listener) Close() error {
	l.mu.Lock()
	err := context.Cause(l.open)
	l.close(net.ErrClosed)
	l.mu.Unlock()
	if err == nil {
		l.worker.Drain()
		go l.turnAway()
		l.use(-1)
	}
	return err
}

// turnAway runs until the socket closes, since a handshake may still be under way.
func (l *Listener) turnAway() {
	for {
		c, err := l.worker.Accept(context.Background())
		if err != nil {
			return
		}
		l.worker.post(func() { c.inner.Close("its listener was closed") })
	}
}

func (l *Listener) use(change int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.users += change; l.users == 0 {
		l.stop()
	}
}

// startSocket runs a worker on a new socket until stop, which waits for both to end.
func startSocket(socket udp.Config, config transport.Config) (worker *Worker, stop func(), err error) {
	ports, err := udp.Open(socket)
	if err != nil {
		return nil, nil, err
	}
	worker = NewWorker(ports[0], config)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		_ = worker.Run(ctx) // its connections report a failure
		_ = ports[0].Close()
	})
	return worker, func() {
		cancel()
		running.Wait()
	}, nil
}

func resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	number, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil || host == "" {
		return []netip.AddrPort{netip.AddrPortFrom(netip.Addr{}, uint16(number))}, err
	}
	addrs, err := hostname.Lookup(ctx, host, hostname.Any)
	return hostname.WithPort(addrs, uint16(number)), err
}

func localAddr(p port.Port) net.Addr {
	if bound, ok := p.(interface{ LocalAddr() netip.AddrPort }); ok {
		return net.UDPAddrFromAddrPort(bound.LocalAddr())
	}
	return net.UDPAddrFromAddrPort(udp.LocalAddr(p))
}
