package udp

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

func openAll(t *testing.T, config Config) []port.Port {
	t.Helper()
	ports, err := Open(config)
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range ports {
		t.Cleanup(func() { _ = p.Close() })
	}
	return ports
}

func open(t *testing.T) *socketPort { return openAll(t, Config{})[0].(*socketPort) }

func via(host string, p port.Port) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(host), LocalAddr(p).Port())
}

func send(t *testing.T, p port.Port, packets ...packet.Packet) {
	t.Helper()
	out := make([]packet.Packet, len(packets))
	if n := p.Reserve(out); n != len(out) {
		t.Fatalf("reserved %d of %d", n, len(out))
	}
	for i, want := range packets {
		want.Data = out[i].Data[:copy(out[i].Data, want.Data)]
		out[i] = want
	}
	if err := p.Send(out); err != nil {
		t.Fatal(err)
	}
}

// collect polls until that many packets have arrived and departed.
func collect(t *testing.T, p port.Port, arrivals, departures int) (got []packet.Packet, gone []packet.Departure) {
	t.Helper()
	in, left := make([]packet.Packet, 7), make([]packet.Departure, 7)
	for deadline := p.Now().Add(5 * time.Second); ; p.Wait(p.Now().Add(time.Millisecond)) {
		arrived, departed, err := p.Poll(in, left)
		if err != nil || p.Now() > deadline {
			t.Fatalf("%d arrivals and %d departures, then error %v", len(got), len(gone), err)
		}
		for _, one := range in[:arrived] {
			one.Data = slices.Clone(one.Data)
			got = append(got, one)
		}
		if gone = append(gone, left[:departed]...); len(got) >= arrivals && len(gone) >= departures {
			return got, gone
		}
	}
}

func TestAnswersComeFromTheAddressAsked(t *testing.T) {
	server := open(t)
	for _, host := range []string{"127.0.0.1", "127.0.0.9", "::1"} {
		client := open(t)
		send(t, client, packet.Packet{Data: []byte("ping"), Peer: via(host, server)})
		asked, _ := collect(t, server, 1, 0)
		send(t, server, packet.Packet{Data: []byte("pong"), Peer: asked[0].Peer})
		if got, _ := collect(t, client, 1, 0); got[0].Peer != via(host, server) || string(got[0].Data) != "pong" {
			t.Errorf("asked %s, got %q from %v", host, got[0].Data, got[0].Peer)
		}
	}
}

func TestBatchesArriveAsTheirPackets(t *testing.T) {
	for _, mode := range []string{"gso", "off", "refused"} {
		client, server := openAll(t, Config{NoGSO: mode == "off"})[0].(*socketPort), open(t)
		if mode == "refused" {
			// The kernel segments nothing for a socket that sends no checksums.
			_ = unix.SetsockoptInt(client.fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
		}
		var packets []packet.Packet
		for i, size := range slices.Concat(slices.Repeat([]int{1400}, 50), []int{300, 1400, 0, 1, 8972, 20, 20}) {
			data := bytes.Repeat([]byte{byte(i), 7}, size)[:size]
			packets = append(packets, packet.Packet{Data: data, Peer: via("127.0.0.1", server), Tag: uint64(i + 1)})
		}
		send(t, client, packets...)
		_, gone := collect(t, client, 0, len(packets))
		got, _ := collect(t, server, len(packets), 0)
		for i, want := range packets {
			if !bytes.Equal(got[i].Data, want.Data) || gone[i].Tag != want.Tag {
				t.Fatalf("%s: packet %d has %d bytes and tag %d", mode, i, len(got[i].Data), gone[i].Tag)
			}
		}
		if together := gone[0].At == gone[40].At; together != (mode == "gso") {
			t.Errorf("%s: left together is %v", mode, together)
		}
	}
}

func TestNothingLeavesEarlyAndStampsAgree(t *testing.T) {
	client, server := open(t), open(t)
	var packets []packet.Packet
	for i := range 40 {
		at := client.Now().Add(time.Duration(i) * 70 * time.Microsecond)
		packets = append(packets, packet.Packet{Data: []byte("tick"), Peer: via("::1", server), At: at, Tag: 1, Exact: i < 20})
	}
	send(t, client, packets...)
	_, gone := collect(t, client, 0, len(packets))
	got, _ := collect(t, server, len(packets), 0)
	for i, want := range packets {
		if gone[i].Spoiled || gone[i].At < want.At || got[i].At < gone[0].At || got[i].At > server.Now() {
			t.Errorf("packet %d: due %d, left %+v, arrived %d", i, want.At, gone[i], got[i].At)
		}
	}
	if !client.everStamped {
		t.Error("the kernel stamped no departure")
	}
}

func TestOnlyBulkLingersAndOnlyForCompany(t *testing.T) {
	const us = units.Time(time.Microsecond)
	for _, c := range []struct {
		queue []packet.Packet
		want  units.Time
	}{
		{[]packet.Packet{{At: us}}, us},
		{[]packet.Packet{{At: us}, {At: 30 * us}, {At: 60 * us}, {At: 90 * us}}, 60 * us},
		{[]packet.Packet{{At: us, Exact: true}, {At: 30 * us}}, us},
		{[]packet.Packet{{At: us}, {At: 30 * us, Exact: true}}, us},
	} {
		s := &sender{tail: uint(len(c.queue))}
		for i := range c.queue {
			s.queue[i].Packet = c.queue[i]
		}
		if got, _ := s.release(); got != c.want {
			t.Errorf("%+v is released at %d, want %d", c.queue, got, c.want)
		}
	}
}

func TestLateExactPacketsMergeOnlyIfTheirGapsAreTiny(t *testing.T) {
	for gap, want := range map[units.Time]int{1000: 3, 50_000: 1} {
		s := &sender{tail: 3, gso: true}
		for i := range 3 {
			s.queue[i].Packet = packet.Packet{Data: []byte("late"), At: units.Time(i) * gap, Exact: true}
		}
		if got := s.run(0, units.Never); got != want {
			t.Errorf("gaps of %d ns: %d leave together, want %d", gap, got, want)
		}
	}
}

func TestTTLAndDSCPReachTheWire(t *testing.T) {
	for host, options := range map[string][3]int{
		"127.0.0.1": {unix.SOL_IP, unix.IP_RECVTTL, unix.IP_RECVTOS},
		"::1":       {unix.SOL_IPV6, unix.IPV6_RECVHOPLIMIT, unix.IPV6_RECVTCLASS},
	} {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(host)})
		if err != nil {
			t.Fatal(err)
		}
		raw, _ := conn.SyscallConn()
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), options[0], options[1], 1)
			_ = unix.SetsockoptInt(int(fd), options[0], options[2], 1)
		})
		to := netip.MustParseAddrPort(conn.LocalAddr().String())
		send(t, open(t), packet.Packet{Data: []byte("hop"), Peer: to, TTL: 3, DSCP: 46})
		control := make([]byte, 128)
		_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
		_, n, _, _, _ := conn.ReadMsgUDP(make([]byte, 16), control)
		_ = conn.Close()
		messages, _ := unix.ParseSocketControlMessage(control[:n])
		if len(messages) != 2 || messages[0].Data[0] != 3 || messages[1].Data[0] != 46<<2 {
			t.Errorf("%s: got %v", host, messages)
		}
	}
}

func TestQueuesAreSteeredAndNotJoined(t *testing.T) {
	queues, client := openAll(t, Config{Queues: 3}), open(t)
	var packets []packet.Packet
	for i := range 12 {
		packets = append(packets, packet.Packet{Data: []byte{0, byte(i), 0}, Peer: via("127.0.0.1", queues[0])})
	}
	send(t, client, packets...)
	for i, queue := range queues {
		got, _ := collect(t, queue, 4, 0)
		for _, one := range got {
			if int(one.Data[1])%3 != i {
				t.Errorf("queue %d got byte %d", i, one.Data[1])
			}
		}
	}
	if _, err := Open(Config{Listen: LocalAddr(queues[0]), Queues: 2}); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("a second server on the port: %v", err)
	}
}

func TestRefusalsAreCountedAndSpareOtherPackets(t *testing.T) {
	client, server, absent := open(t), open(t), open(t)
	nobody := via("127.0.0.1", absent)
	_ = absent.Close()
	for range 5 {
		send(t, client, packet.Packet{Data: []byte("lost"), Peer: nobody}, packet.Packet{Data: []byte("kept"), Peer: via("127.0.0.1", server)})
	}
	collect(t, server, 5, 0)
	if bounced, reason := client.Refusals(); bounced == 0 || !errors.Is(reason, unix.ECONNREFUSED) || client.Info().SendDrops != bounced {
		t.Errorf("%d bounced (%v), %d drops", bounced, reason, client.Info().SendDrops)
	}
}

func TestWakeEndsAWaitAndOutlivesClose(t *testing.T) {
	p := open(t)
	p.Wake()
	p.Wait(units.Never)
	start := time.Now()
	time.AfterFunc(5*time.Millisecond, p.Wake)
	p.Wait(units.Never)
	if waited := time.Since(start); waited < 5*time.Millisecond {
		t.Errorf("an idle port woke by itself after %v", waited)
	}
	_ = p.Close()
	p.Wake()
	if _, _, err := p.Poll(nil, nil); err == nil {
		t.Error("a closed port polls")
	}
}

func TestTrafficDoesNotAllocate(t *testing.T) {
	client, server := open(t), open(t)
	to := via("127.0.0.1", server)
	batch, left := make([]packet.Packet, 8), make([]packet.Departure, 8)
	if allocs := testing.AllocsPerRun(50, func() {
		at := client.Now().Add(50 * time.Microsecond)
		for i := range client.Reserve(batch) {
			batch[i] = packet.Packet{Data: batch[i].Data[:1200], Peer: to, Tag: 1, At: at, TTL: 9}
		}
		_ = client.Send(batch)
		client.Wait(at)
		_, _, _ = client.Poll(batch, left)
		_, _, _ = server.Poll(batch, left)
	}); allocs != 0 {
		t.Errorf("%v allocations per batch", allocs)
	}
}
