package rawsock

import (
	"bytes"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

// cable returns a quiet namespace and ports on both ends of a veth in it.
func cable(t *testing.T) (space *testbed.Namespace, left, right port.Port) {
	space = testbed.NewNamespace(t)
	space.IP("link add left type veth peer name right", "link set left addrgenmode none", "link set right addrgenmode none",
		"link set left up", "link set right up")
	space.Do(func() (err error) {
		left, right, err = OpenPair("left", "right")
		return err
	})
	t.Cleanup(func() {
		for _, p := range []port.Port{left, right} {
			if err := p.Close(); err != nil {
				t.Error(err)
			}
			p.Wake()
		}
	})
	return space, left, right
}

func send(t *testing.T, p port.Port, frame []byte, at units.Time, tag uint64) {
	out := make([]packet.Packet, 1)
	p.Reserve(out)
	out[0].Data, out[0].At, out[0].Tag = out[0].Data[:copy(out[0].Data, frame)], at, tag
	if err := p.Send(out); err != nil {
		t.Fatal(err)
	}
}

func receive(t *testing.T, p port.Port, count int) (got []packet.Packet) {
	t.Helper()
	in := make([]packet.Packet, port.Batch)
	for deadline := p.Now().Add(10 * time.Second); len(got) < count; p.Wait(min(deadline, p.Now().Add(time.Millisecond))) {
		n, _, err := p.Poll(in, nil)
		if err != nil || p.Now() > deadline {
			t.Fatalf("%d of %d frames came: %v", len(got), count, err)
		}
		for _, arrival := range in[:n] {
			arrival.Data = slices.Clone(arrival.Data)
			got = append(got, arrival)
		}
	}
	return got
}

func TestFramesCrossUnchangedAndOnTime(t *testing.T) {
	_, left, right := cable(t)
	tagged := shape{tagged: true}.build(make([]byte, 1460))
	doubled := shape{tagged: true}.build(make([]byte, 100))
	doubled = slices.Concat(doubled[:12], []byte{0x88, 0xa8, 0x20, 0x05}, doubled[12:])
	frames := [][]byte{shape{}.build(make([]byte, 1460)), tagged, doubled}
	due := left.Now().Add(5 * time.Millisecond)
	for i, frame := range frames {
		send(t, left, frame, due, uint64(i))
	}
	for i, got := range receive(t, right, len(frames)) {
		if !bytes.Equal(got.Data, frames[i]) || got.At < due.Add(-20*time.Microsecond) || got.At > right.Now() {
			t.Errorf("frame %d came %v after its time as %x", i, got.At.Sub(due), got.Data)
		}
	}
	departures := make([]packet.Departure, 4)
	if echoes, n, _ := left.Poll(make([]packet.Packet, 1), departures); echoes != 0 || n != 2 || departures[1].Tag != 2 || departures[1].At < due {
		t.Errorf("%d of our own frames, and departures %v", echoes, departures[:n])
	}

	batch := make([]packet.Packet, 1)
	if allocs := testing.AllocsPerRun(100, func() {
		left.Reserve(batch)
		batch[0].Data = batch[0].Data[:copy(batch[0].Data, tagged)]
		_ = left.Send(batch)
		right.Wait(0)
		_, _, _ = right.Poll(batch, nil)
	}); allocs != 0 {
		t.Errorf("%v allocations per frame", allocs)
	}
}

func TestKernelOffloadsAreUndone(t *testing.T) {
	space, _, right := cable(t)
	space.IP("address add 10.0.0.1/24 dev left", "neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev left")
	const segment, count = 500, 64
	payload := bytes.Repeat([]byte("seven.."), segment*count/7)
	space.Do(func() error {
		conn, err := net.DialUDP("udp", nil, &net.UDPAddr{IP: net.IP{10, 0, 0, 2}, Port: 9})
		if err != nil {
			return err
		}
		defer conn.Close()
		raw, _ := conn.SyscallConn()
		_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, segment) })
		for _, data := range [][]byte{payload[:11], payload, payload} {
			if err == nil {
				_, err = conn.Write(data)
			}
		}
		return err
	})
	var joined []byte
	for _, got := range receive(t, right, 1+2*count) {
		layout, ok := ether.Parse(got.Data)
		if !ok || len(got.Data) > 42+segment || ether.Sum(got.Data[layout.Transport:], layout.PseudoSum(got.Data)) != 0xffff {
			t.Fatalf("unfinished frame %x", got.Data)
		}
		joined = append(joined, got.Data[layout.Transport+8:]...)
	}
	if !bytes.Equal(joined, slices.Concat(payload[:11], payload, payload)) {
		t.Error("the payload changed")
	}
}

func TestDropsAreCountedAndAFlapIsSurvived(t *testing.T) {
	space, left, right := cable(t)
	const slots, extra = ringBytes / 2048, 10
	frame := shape{}.build(nil)
	for range slots + extra {
		send(t, left, frame, 0, 0)
	}
	receive(t, right, slots)
	space.IP("link set left down")
	send(t, left, frame, 0, 0)
	if in, out := right.Info().ReceiveDrops, left.Info().SendDrops; in != extra || out != 1 {
		t.Errorf("counted %d lost coming in and %d going out", in, out)
	}

	space.IP("link set left up")
	for arrived, deadline := 0, left.Now().Add(10*time.Second); arrived == 0; {
		send(t, right, frame, 0, 0)
		left.Wait(left.Now().Add(time.Millisecond))
		if arrived, _, _ = left.Poll(make([]packet.Packet, 1), nil); left.Now() > deadline {
			t.Fatal("nothing came after the flap")
		}
	}

	space.IP("link delete left")
	var err error
	for deadline := left.Now().Add(10 * time.Second); err == nil && left.Now() < deadline; {
		left.Wait(deadline)
		_, _, _ = right.Poll(make([]packet.Packet, port.Batch), nil)
		_, _, err = left.Poll(make([]packet.Packet, port.Batch), nil)
	}
	if err == nil || !strings.Contains(err.Error(), "left was removed") {
		t.Errorf("after the interface went: %v", err)
	}
}

func TestRefusalsNameTheFix(t *testing.T) {
	space := testbed.NewNamespace(t)
	space.IP("link add one up mtu 9000 type veth peer name two", "link set two mtu 1500 up", "link add off type veth")
	for second, want := range map[string]string{
		"one": "two different", "none": "no interface", "lo": "not an Ethernet", "off": "ip link set dev off up", "two": "ip link set dev two mtu 9000",
	} {
		space.Do(func() error {
			if _, _, err := OpenPair("one", second); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: %v, want %q", second, err, want)
			}
			return nil
		})
	}
}
