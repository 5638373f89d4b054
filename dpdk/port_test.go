//go:build dpdk

package dpdk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

var devices int

// open makes a new virtual device of a driver.
func open(t *testing.T, driver, options string, config Config) []*Port {
	devices++
	config.EAL, config.Device = testEAL, fmt.Sprintf("net_%s%d,%s", driver, devices, options)
	ports, err := Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { closeAll(ports) })
	return ports
}

func closeAll(ports []*Port) {
	for _, p := range ports {
		_ = p.Close()
	}
}

// Frames are handed over late and after pauses, and the bytes must not show it.
func TestACaptureHoldsExactGapsInEveryLayout(t *testing.T) {
	const frames, gap, size = 3000, 3001, 1000
	for lcores := range 3 {
		path := filepath.Join(t.TempDir(), "sent.pcap")
		p := open(t, "pcap", "tx_pcap="+path, Config{Raw: true, LinkRate: 40 * units.Gbps, Lcores: lcores})[0]
		start, out := p.Now(), make([]packet.Packet, 50)
		for sent := 0; sent < frames; {
			n := p.Reserve(out[:min(len(out), frames-sent)])
			for i := range out[:n] {
				picos := (sent + i) * gap * 200
				out[i].Data, out[i].At, out[i].Picos = out[i].Data[:size], start+units.Time(picos/1000), uint16(picos%1000)
				clear(out[i].Data)
			}
			_ = p.Send(out[:n])
			if sent += n; n == 0 {
				p.Wait(units.Never)
			} else if sent == frames/2 {
				time.Sleep(2 * time.Millisecond)
			}
		}
		time.Sleep(2 * time.Millisecond) // until all are due
		_ = p.Close()

		file, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close() //nolint:errcheck // it is only read
		capture, err := pcapgo.NewReader(file)
		seen, place, fillers := 0, 0, uint64(0)
		for err == nil {
			var frame []byte
			if frame, _, err = capture.ReadPacketData(); err != nil {
				break
			}
			if isFiller(frame) {
				fillers++
			} else if seen++; place != (seen-1)*gap {
				t.Fatalf("%d lcores: frame %d starts at byte %d", lcores, seen-1, place)
			}
			place += len(frame) + 24
		}
		if info := p.Info(); seen != frames || info.Fillers != fillers || info.Underruns == 0 {
			t.Errorf("%d lcores: %d frames, %d fillers, %+v", lcores, seen, fillers, info)
		}
	}
}

// echo answers each packet, and marks the answer with the queue's number.
func echo(p *Port, stop <-chan struct{}) {
	var in, out [port.Batch]packet.Packet
	for {
		select {
		case <-stop:
			return
		default:
		}
		arrived, _, _ := p.Poll(in[:], nil)
		n := p.Reserve(out[:arrived])
		for i := range n {
			out[i].Data, out[i].Peer = append(out[i].Data[:0], in[i].Data...), in[i].Peer
			out[i].Data[0] = byte(p.index)
		}
		_ = p.Send(out[:n])
		p.Wait(units.Never)
	}
}

// converse sends numbered packets to the server's queue, and checks each answer.
func converse(p *Port, server netip.AddrPort, queue byte) error {
	var batch [16]packet.Packet
	deadline := p.Now().Add(20 * time.Second)
	for sent, answered := uint32(0), uint32(0); answered < 160; {
		n := p.Reserve(batch[:len(batch)-int(sent-answered)])
		for i := range n {
			batch[i].Data, batch[i].Peer = binary.BigEndian.AppendUint32(append(batch[i].Data[:0], 0xff, queue), sent), server
			sent++
		}
		_ = p.Send(batch[:n])
		p.Wait(deadline)
		arrived, _, _ := p.Poll(batch[:], nil)
		for _, answer := range batch[:arrived] {
			if answer.Data[0] != queue || binary.BigEndian.Uint32(answer.Data[2:]) != answered {
				return fmt.Errorf("answer %d from queue %d is %x", answered, queue, answer.Data)
			}
			answered++
		}
		if p.Now() >= deadline {
			return fmt.Errorf("queue %d gave only %d answers; drops: %v", queue, answered, p.Drops())
		}
	}
	return nil
}

func TestQueuesKeepTheirOwnPacketsInEveryLayout(t *testing.T) {
	server := netip.MustParseAddrPort("10.0.0.2:7447")
	for lcores := range 3 {
		socket := fmt.Sprintf("socket=%s/m", t.TempDir())
		servers := open(t, "memif", "role=server,rsize=6,"+socket,
			Config{Address: netip.PrefixFrom(server.Addr(), 24), UDPPort: server.Port(), Queues: 2, Lcores: lcores})
		clients := open(t, "memif", "role=client,rsize=6,"+socket,
			Config{Address: netip.MustParsePrefix("10.0.0.1/24"), Queues: 3, Lcores: lcores})
		var serving, talking sync.WaitGroup
		stop := make(chan struct{})
		for _, p := range servers {
			serving.Go(func() { echo(p, stop) })
		}
		if mac, err := clients[0].Resolve(t.Context(), server.Addr()); err != nil || mac.String() != servers[0].MAC().String() {
			t.Errorf("%d lcores: resolved %v, %v", lcores, mac, err)
		}
		for i, p := range clients {
			talking.Go(func() {
				if err := converse(p, server, byte(i%2)); err != nil {
					t.Errorf("%d lcores: %v", lcores, err)
				}
			})
		}
		talking.Wait()
		close(stop)
		for _, p := range servers {
			p.Wake()
		}
		serving.Wait()
		for _, p := range append(clients, servers...) {
			_ = p.Close()
			p.Wake()
		}
	}
}

// The server waits for its client, which would never come if the two opened in turn.
func TestPortsThatAreJoinedOpenTogether(t *testing.T) {
	socket := fmt.Sprintf("rsize=6,socket=%s/m", t.TempDir())
	devices++
	both, err := OpenAll(t.Context(),
		Config{EAL: testEAL, Device: fmt.Sprintf("net_memif_near%d,role=server,%s", devices, socket), Raw: true, AwaitLink: true},
		Config{EAL: testEAL, Device: fmt.Sprintf("net_memif_far%d,role=client,%s", devices, socket), Raw: true})
	if err != nil {
		t.Fatal(err)
	}
	defer closeAll(both[0])
	defer closeAll(both[1])
	transmit(t, both[1][0], 10)
	if arrived, _, _ := both[0][0].Poll(make([]packet.Packet, port.Batch), nil); arrived != 10 {
		t.Errorf("%d frames arrived", arrived)
	}
}

// net_null receives without end, and none of it is for the port.
func TestWaitReturnsWhenForeignFramesHaveFilledTheQueue(t *testing.T) {
	p := open(t, "null", "size=64", Config{Address: netip.MustParsePrefix("10.0.0.1/24"), Lcores: 1})[0]
	for p.in.Ready() < p.device.setup.ReceiveDepth {
		time.Sleep(time.Millisecond)
	}
	if arrived, _, _ := p.Poll(make([]packet.Packet, port.Batch), nil); arrived != 0 {
		t.Fatalf("%d foreign frames were delivered", arrived)
	}
	deadline := p.Now().Add(5 * time.Second)
	if p.Wait(deadline); p.Now() >= deadline {
		t.Error("it waited for an arrival that had no room")
	}
}

func TestBadConfigurationsAreNamed(t *testing.T) {
	address := netip.MustParsePrefix("10.0.0.1/24")
	for want, config := range map[string]Config{
		"needs an IP address":   {},
		"outside the port's":    {Address: address, Gateway: netip.MustParseAddr("10.1.0.1")},
		"3 lcores":              {Address: address, Lcores: 3},
		"give --link-rate":      {Raw: true, Pacing: "filler", Device: "net_null_rate,size=64"},
		"bsize=16384":           {Raw: true, MTU: 9000, Device: "net_memif_small,bsize=2048,socket=" + t.TempDir() + "/m"},
		"no interface \"gone\"": {Raw: true, Device: "net_af_packet0,iface=gone"},
	} {
		config.EAL = testEAL
		if _, err := Open(t.Context(), config); !errors.Is(err, ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
