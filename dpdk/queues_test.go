//go:build dpdk

package dpdk

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/fakenic"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

func TestWorkersGetTheirOwnQueuesOnlyWhereTheyCan(t *testing.T) {
	vf, wire := fakenic.Model{Driver: "net_iavf", Queues: 4}, fakenic.Model{Driver: "net_ixgbe", Queues: 4, Instant: true}
	for name, c := range map[string]struct {
		model  fakenic.Model
		config Config
		queues int
	}{
		"no fillers":     {vf, Config{Lcores: AutoLcores}, 3},
		"a timer":        {wire, Config{Pacing: "timer"}, 3},
		"fillers":        {wire, Config{}, 1},
		"a cap":          {vf, Config{LinkRate: units.Gbps}, 1},
		"an lcore":       {vf, Config{Lcores: 1}, 1},
		"too few queues": {fakenic.Model{Driver: "net_iavf", Queues: 2}, Config{}, 1},
		"refused":        {fakenic.Model{Driver: "net_iavf", Queues: 4, RefusesQueues: true}, Config{}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			c.config.Queues = 3
			r := newNICRig(t, c.model, c.config)
			seen, noted := fakenic.TakeSeen(), strings.Contains(strings.Join(r.Notes(), ""), "workers share one")
			if seen.Queues != c.queues || seen.HashesUDP != (c.queues > 1) || noted != c.model.RefusesQueues {
				t.Errorf("%+v, notes %q", seen, r.Notes())
			}
		})
	}
}

// RSS puts each worker's frames on every queue, and the worker of one has closed.
func TestArrivalsReachTheirWorkerFromAnyQueue(t *testing.T) {
	const workers, open = 3, 2
	ports, err := Open(t.Context(), Config{
		EAL: testEAL, Device: fakenic.Install(fakenic.Model{Driver: "net_iavf", Queues: 4}),
		Address: netip.MustParsePrefix("10.0.0.1/24"), UDPPort: 7000, Queues: workers,
	})
	if err != nil {
		t.Fatal(err)
	}
	defer closeAll(ports)
	_ = ports[open].Close()
	peer := netip.MustParseAddrPort("10.0.0.2:7001")
	for queue := range workers {
		for _, worker := range []byte{0, 1, 1, 0} {
			frame := reference(t, peerMAC[:], ports[0].MAC(), peer, ports[0].local, packet.Packet{Data: []byte{byte(queue), worker}})
			fakenic.Arrive(fakenic.Arrival{Frame: frame, Queue: queue})
			frame[42]++ // which damages its payload
			fakenic.Arrive(fakenic.Arrival{Frame: frame, Queue: queue})
		}
	}
	before, in := ports[0].Now(), make([]packet.Packet, port.Batch)
	var got [open][workers]int
	for count, deadline := 0, time.Now().Add(10*time.Second); count < 4*workers && time.Now().Before(deadline); {
		for i, p := range ports[:open] {
			n, _, _ := p.Poll(in, nil)
			for _, arrival := range in[:n] {
				if int(arrival.Data[1]) != i || arrival.At < before.Add(-time.Millisecond) || arrival.At > p.Now() {
					t.Fatalf("worker %d got %+v", i, arrival)
				}
				got[i][arrival.Data[0]]++
			}
			count += n
		}
	}
	if drops := ports[0].Drops(); got != [open][workers]int{{2, 2, 2}, {2, 2, 2}} || drops["bad_checksum"] != 4*workers {
		t.Errorf("arrivals by worker and queue: %v; drops: %v", got, drops)
	}
	ports[1].sendFrame(make([]byte, 60), before)
	for deadline := time.Now().Add(10 * time.Second); ports[1].out.Consumed() == 0 && time.Now().Before(deadline); {
		ports[1].step(false)
	}
	if seen := fakenic.TakeSeen(); seen.SentOn != 1<<1 {
		t.Errorf("the second worker sent on the queues %b", seen.SentOn)
	}
}

// One server meets clients with as many queues as it has, with fewer and with more.
func TestAMemifUsesTheQueuesThatBothEndsHave(t *testing.T) {
	const workers = 3
	server, socket := netip.MustParseAddrPort("10.0.0.2:7447"), fmt.Sprintf("rsize=6,socket=%s/m", t.TempDir())
	servers := open(t, "memif", "role=server,"+socket, Config{Address: netip.PrefixFrom(server.Addr(), 24), UDPPort: server.Port(), Queues: workers})
	var serving sync.WaitGroup
	stop := make(chan struct{})
	for _, p := range servers {
		serving.Go(func() { echo(p, stop) })
	}
	defer func() {
		close(stop)
		for _, p := range servers {
			p.Wake()
		}
		serving.Wait()
	}()
	for i, queues := range []int{3, 1, 2, 4} {
		own := netip.AddrFrom4([4]byte{10, 0, 0, byte(10 + i)})
		clients := open(t, "memif", "role=client,"+socket, Config{Address: netip.PrefixFrom(own, 24), Queues: queues})
		if _, err := clients[0].Resolve(t.Context(), server.Addr()); err != nil {
			t.Fatal(err)
		}
		var talking sync.WaitGroup
		for j, p := range clients {
			talking.Go(func() {
				if err := converse(p, server, byte((j+i)%workers)); err != nil {
					t.Errorf("%d queues: %v", queues, err)
				}
			})
		}
		talking.Wait()
		if d := clients[0].device; d.setup.OwnQueues != (queues > 1) || d.oneQueue != (queues > workers) {
			t.Errorf("%d queues: %+v, one queue %v", queues, d.setup, d.oneQueue)
		}
		closeAll(clients)
	}
}

func TestOnlyIPv4GoesWithoutAChecksumOverAMemif(t *testing.T) {
	for address, omitted := range map[string]bool{"10.0.0.1/24": true, "fd00::1/64": false} {
		socket, own := fmt.Sprintf("rsize=6,socket=%s/m", t.TempDir()), netip.MustParsePrefix(address)
		peer := netip.AddrPortFrom(own.Addr().Next(), 9)
		far := open(t, "memif", "role=server,"+socket, Config{Raw: true, Address: netip.PrefixFrom(peer.Addr(), own.Bits())})[0]
		near := open(t, "memif", "role=client,"+socket, Config{Address: own})[0]
		batch := make([]packet.Packet, 1)
		near.Reserve(batch)
		batch[0].Data, batch[0].Peer = batch[0].Data[:100], peer
		_ = near.Send(batch)
		for n, deadline := 0, time.Now().Add(10*time.Second); n == 0; n, _, _ = far.Poll(batch, nil) {
			if _, _, _ = near.Poll(make([]packet.Packet, 1), nil); time.Now().After(deadline) {
				t.Fatal("nothing came")
			}
		}
		frame := batch[0].Data
		layout, _ := ether.Parse(frame)
		udp := frame[layout.Transport:]
		if none := [2]byte(udp[6:]) == [2]byte{}; none != omitted || !none && ether.Sum(udp, layout.PseudoSum(frame)) != 0xffff {
			t.Errorf("%s: %x", address, frame)
		}
		_, _ = near.Close(), far.Close()
	}
}
