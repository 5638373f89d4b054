package edgecmd

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/testbed"
)

// sendUntilMarked sends from one end of a connection until its kernel has heard
// of a mark, which shows that the receiver accepted the marked segment.
func sendUntilMarked(t *testing.T, sender, receiver net.Conn) {
	t.Helper()
	defer sender.Close()
	defer receiver.Close()
	go func() { _, _ = io.Copy(io.Discard, receiver) }()
	raw, err := sender.(*net.TCPConn).SyscallConn()
	err = errors.Join(err, sender.SetDeadline(time.Now().Add(time.Minute)))
	for info := new(unix.TCPInfo); err == nil && info.Delivered_ce == 0; {
		if _, err = sender.Write(make([]byte, 16<<10)); err == nil {
			_ = raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
		}
	}
	if err != nil {
		t.Fatalf("no mark reached %v: %v", sender.LocalAddr(), err)
	}
}

func TestKernelTCPHearsMarksBothWays(t *testing.T) {
	t.Parallel()
	// The capacity is far below the link's, so that even a starved sender exceeds it.
	site := newEdgeSite(t, "--rate", "100M", "--rtt", "20ms")
	site.client.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/tcp_ecn", []byte("1"), 0) })
	process := site.gateway.Start(testbed.Binary(t), "edge", "--lan", "lan", "--wan", "wan", "--capacity", "2M", "--ecn", "--json").WaitFor("forwarding")
	for address, upload := range map[string]bool{"10.77.0.2:9": true, "[fd77::2]:9": false} {
		var listener net.Listener
		var client net.Conn
		site.server.Do(func() (err error) { listener, err = net.Listen("tcp", address); return err })
		defer listener.Close()
		site.client.Do(func() (err error) { client, err = net.DialTimeout("tcp", address, time.Minute); return err })
		server, err := listener.Accept()
		switch {
		case err != nil:
			t.Fatal(err)
		case upload:
			sendUntilMarked(t, client, server)
		default:
			sendUntilMarked(t, server, client)
		}
	}
	var edge edgeResult
	if process.Stop(syscall.SIGTERM).Expect(0).JSON(&edge); edge.Up.Marked == 0 || edge.Down.Marked == 0 {
		t.Errorf("%d marks up and %d down", edge.Up.Marked, edge.Down.Marked)
	}
}
