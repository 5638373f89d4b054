//go:build dpdk

package dpdk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/byteclock/byteclock/dpdk/internal/ealargs"
	"github.com/byteclock/byteclock/dpdk/internal/fakenic"
	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// logbook keeps what a port says.
type logbook struct {
	mutex sync.Mutex
	text  strings.Builder
}

func (l *logbook) Printf(format string, args ...any) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	fmt.Fprintf(&l.text, format+"\n", args...)
}

func (l *logbook) String() string {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return l.text.String()
}

// await waits until the port has said something.
func (l *logbook) await(t *testing.T, words string) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !strings.Contains(l.String(), words); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Errorf("the port did not say %q, only %q", words, l)
			return
		}
	}
}

// nicRig is a port on a made-up NIC, in real time.
type nicRig struct {
	*Port
	t   *testing.T
	log logbook
}

func newNICRig(t *testing.T, model fakenic.Model, config Config) *nicRig {
	return openNICRig(t, fakenic.Install(model), config)
}

func openNICRig(t *testing.T, vdev string, config Config) *nicRig {
	r := &nicRig{t: t}
	config.EAL, config.Device, config.UDPPort, config.Log = testEAL, vdev, 7000, &r.log
	if !config.Address.IsValid() {
		config.Address = netip.MustParsePrefix("10.0.0.1/24")
	}
	ports, err := Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	r.Port = ports[0]
	t.Cleanup(func() { closeAll(ports) })
	return r
}

// datagram is a frame for the port, with a payload of the given size.
func (r *nicRig) datagram(size int) []byte {
	from := netip.AddrPortFrom(r.local.Addr().Next(), 7001)
	return reference(r.t, peerMAC[:], r.MAC(), from, r.local, packet.Packet{Data: bytes.Repeat([]byte{1, 2, 3}, size)[:size]})
}

// receive needs a port without lcores.
func (r *nicRig) receive(arrival fakenic.Arrival) []packet.Packet {
	if !fakenic.Arrive(arrival) {
		r.t.Fatal("the driver has no buffer for the frame")
	}
	in := make([]packet.Packet, port.Batch)
	n, _, _ := r.Poll(in, nil)
	return in[:n]
}

// transmit sends raw frames, and returns how many had a spoiled departure.
func transmit(t *testing.T, p *Port, frames int) (spoiled int) {
	out, left := make([]packet.Packet, port.Batch), make([]packet.Departure, port.Batch)
	for sent, departed, deadline := 0, 0, time.Now().Add(30*time.Second); departed < frames; time.Sleep(100 * time.Microsecond) {
		n := p.Reserve(out[:min(len(out), frames-sent)])
		for i := range n {
			out[i].Data, out[i].Tag = out[i].Data[:1000], 1
			clear(out[i].Data)
		}
		_ = p.Send(out[:n])
		_, gone, _ := p.Poll(nil, left)
		for _, departure := range left[:gone] {
			if departure.Spoiled {
				spoiled++
			}
		}
		if sent, departed = sent+n, departed+gone; time.Now().After(deadline) {
			t.Fatalf("only %d frames left", departed)
		}
	}
	return spoiled
}

// makeUpHost gives the port one file in sysfs.
func makeUpHost(t *testing.T, vdev, name, text string) {
	made := fstest.MapFS{}
	made["sys/bus/pci/devices/"+ealargs.Device(vdev).Name()+"/"+name] = &fstest.MapFile{Data: []byte(text)}
	usual := sysfs
	sysfs = made
	t.Cleanup(func() { sysfs = usual })
}

func TestARefusedOffloadIsDoneWithout(t *testing.T) {
	for want, model := range map[string]fakenic.Model{
		"refused send-on-timestamp":  {RefusesSendOnStamp: true},
		"refused receive timestamps": {RefusesStamps: true},
		"refused offloads":           {RefusesSendOnStamp: true, RefusesStamps: true},
	} {
		t.Run(want, func(t *testing.T) {
			model.Driver, model.Stamps, model.SendOnStamp, model.HasClock = "mlx5_pci", true, true, true
			r := newNICRig(t, model, Config{})
			info := r.Info()
			if !strings.Contains(strings.Join(r.Notes(), ""), want) || len(r.receive(fakenic.Arrival{Frame: r.datagram(10)})) != 1 ||
				(info.Pacing == "nic") == model.RefusesSendOnStamp || (info.Stamp == packet.StampNIC) == model.RefusesStamps {
				t.Errorf("%+v, %q", info, r.Notes())
			}
		})
	}
}

func TestADriverThatFillsSeveralRingsStillReceives(t *testing.T) {
	for driver, rings := range map[string]int{"net_vmxnet3": 2, "net_new": 3} {
		t.Run(driver, func(t *testing.T) {
			r := newNICRig(t, fakenic.Model{Driver: driver, Rings: rings}, Config{})
			for range r.device.setup.ReceiveDepth - 1 {
				fakenic.Arrive(fakenic.Arrival{Frame: r.datagram(10)})
			}
			if got := r.receive(fakenic.Arrival{Frame: r.datagram(10)}); len(got) != port.Batch {
				t.Errorf("%d frames arrived", len(got))
			}
		})
	}
}

func TestChainsAndUnfinishedChecksumsArriveAndEachDropHasItsCause(t *testing.T) {
	vdev := fakenic.Install(fakenic.Model{Driver: "net_virtio", Checksums: true})
	fakenic.AddDrops(100, 100, 100) // from before this run
	r := openNICRig(t, vdev, Config{MTU: 9000})
	jumbo, unfinished := r.datagram(8972), r.datagram(100)
	unfinished[41]++
	for _, arrival := range []fakenic.Arrival{{Frame: jumbo, Segment: 8192}, {Frame: jumbo, Segment: 2048}, {Frame: unfinished, Unfinished: true}} {
		if got := r.receive(arrival); len(got) != 1 || !bytes.Equal(got[0].Data, arrival.Frame[42:]) {
			t.Errorf("%d bytes in segments of %d: %d arrivals", len(arrival.Frame), arrival.Segment, len(got))
		}
	}
	tooLong := fakenic.Arrival{Frame: r.datagram(12000), Segment: 8192}
	for _, arrival := range []fakenic.Arrival{{Frame: unfinished}, tooLong, tooLong} {
		if got := r.receive(arrival); len(got) != 0 {
			t.Errorf("a bad frame of %d bytes arrived", len(arrival.Frame))
		}
	}
	fakenic.AddDrops(3, 4, 5)
	drops := r.Drops()
	maps.DeleteFunc(drops, func(_ string, n uint64) bool { return n == 0 })
	if want := map[string]uint64{"bad_checksum": 1, "too_long": 2, "missed": 3, "damaged": 4, "no_buffer": 5}; !maps.Equal(drops, want) || r.Info().ReceiveDrops != 5 {
		t.Errorf("got %v and %+v, want %v", drops, r.Info(), want)
	}
	if _ = r.Close(); !strings.Contains(r.log.String(), "1 with a bad checksum") {
		t.Errorf("it said %q", &r.log)
	}
}

func TestAFullLaneDropsOnlyItsOwnFrames(t *testing.T) {
	r := newNICRig(t, fakenic.Model{Driver: "net_virtio"}, Config{Queues: 2})
	forOtherLane := reference(t, peerMAC[:], r.MAC(), netip.MustParseAddrPort("10.0.0.2:1"), r.local, packet.Packet{Data: []byte{0, 1}})
	for range r.device.setup.ReceiveDepth + port.Batch + 7 {
		r.receive(fakenic.Arrival{Frame: forOtherLane})
	}
	if got := r.receive(fakenic.Arrival{Frame: r.datagram(10)}); len(got) != 1 || r.Drops()["queue_full"] != 7 {
		t.Errorf("%d arrivals, %v", len(got), r.Drops())
	}
}

func TestRealPausesAreNotFillers(t *testing.T) {
	r := newNICRig(t, fakenic.Model{Driver: "net_virtio"}, Config{Raw: true})
	pause := func(from byte, length int, body ...byte) {
		frame := append([]byte{1, 0x80, 0xc2, 0, 0, 1, 2, 0, 0, 0, 0, from, 0x88, 0x08}, body...)
		if got := r.receive(fakenic.Arrival{Frame: append(frame, make([]byte, length-len(frame))...)}); len(got) != 0 {
			t.Errorf("%x was delivered", frame)
		}
	}
	pause(1, 60, 0, 1, 0, 0)       // the shortest filler
	pause(2, 60, 0, 1, 0xff, 0xff) // stop
	pause(2, 60, 0, 1, 0, 0)       // resume
	pause(2, 60, 1, 1, 0, 8)       // priority flow control
	pause(1, 1514, 0, 1, 0, 0)
	if r.FillersReceived() != 2 || r.PausesReceived() != 3 {
		t.Errorf("%d fillers, %d pauses", r.FillersReceived(), r.PausesReceived())
	}
}

func TestReportsNameTheStampsThatWereUsed(t *testing.T) {
	for name, c := range map[string]struct {
		driver, asked string
		stamp         func(now units.Time) uint64
		want          packet.Stamp
	}{
		"on the clock that is read": {"mlx5_pci", "", func(now units.Time) uint64 { return uint64(now) }, packet.StampNIC},
		"on another clock":          {"net_ice", "nic", func(now units.Time) uint64 { return 1.7e18 + uint64(now) }, packet.StampNIC},
		"too costly":                {"net_ice", "", func(now units.Time) uint64 { return uint64(now) }, packet.StampTSC},
		"never written":             {"net_bnxt", "", func(units.Time) uint64 { return 0 }, packet.StampTSC},
	} {
		t.Run(name, func(t *testing.T) {
			r := newModelRig(t, fakenic.Model{Driver: c.driver, Stamps: true, HasClock: true}, Config{Timestamps: c.asked})
			in := make([]packet.Packet, 1)
			for range 300 {
				r.device.sleep(time.Millisecond)
				_, _, _ = r.Poll(in, nil)
				came := r.Now()
				fakenic.Arrive(fakenic.Arrival{Frame: make([]byte, 60), Stamp: c.stamp(came)})
				r.device.sleep(time.Microsecond)
				if n, _, _ := r.Poll(in, nil); n != 1 || in[0].At.Sub(came).Abs() > 2*time.Microsecond {
					t.Fatalf("a frame came at %d: %d arrivals, at %d", came, n, in[0].At)
				}
			}
			if started := fakenic.TakeSeen().ClockStarted; in[0].Stamp != c.want || r.Info().Stamp != c.want || started != (c.asked == "nic") {
				t.Errorf("the last stamp is %v, the report's %v, and the clock started: %v", in[0].Stamp, r.Info().Stamp, started)
			}
		})
	}
}

func TestAVirtualFunctionSendsNoFillersAndNamesItsGroups(t *testing.T) {
	vdev := fakenic.Install(fakenic.Model{Driver: "mlx5_pci", ExactDescriptors: true, RefusesAllMulticast: true})
	makeUpHost(t, vdev, "physfn/vendor", "0x15b3\n")
	r := openNICRig(t, vdev, Config{Address: netip.MustParsePrefix("fd00::12:3456/64")})
	if seen := fakenic.TakeSeen(); r.Info().Pacing != "timer" || seen.LastGroup != [6]byte{0x33, 0x33, 0xff, 0x12, 0x34, 0x56} || len(r.Notes()) > 0 {
		t.Errorf("%+v, %+v, %q", r.Info(), seen, r.Notes())
	}
}

func TestTheMTUReachesTheDeviceAndTheKernelGetsItsOwnBack(t *testing.T) {
	vdev := fakenic.Install(fakenic.Model{Driver: "mlx5_pci"})
	makeUpHost(t, vdev, "net/eth0/mtu", "1400\n")
	r := openNICRig(t, vdev, Config{MTU: 9000})
	during := fakenic.TakeSeen().MTU
	if _ = r.Close(); during != 9000 || fakenic.TakeSeen().MTU != 1400 {
		t.Errorf("the MTU was %d, and is left at %d", during, fakenic.TakeSeen().MTU)
	}
}

func TestInfoDoesNotWaitForTheDevicesCounters(t *testing.T) {
	const delay = 20 * time.Millisecond
	r := newNICRig(t, fakenic.Model{Driver: "net_iavf", CounterDelay: delay}, Config{})
	fakenic.AddDrops(1, 0, 0)
	calls, began := 0, time.Now()
	for ; r.Info().ReceiveDrops == 0 || calls < 1000; calls++ {
		if time.Since(began) > 1000*delay/2 {
			t.Fatalf("after %d calls: %+v", calls, r.Info())
		}
	}
}

func TestCloseWaitsForFramesInTheDevice(t *testing.T) {
	r := newNICRig(t, fakenic.Model{Driver: "net_iavf", Rate: 10 * units.Mbps}, Config{Raw: true})
	transmit(t, r.Port, 300) // a quarter of a second's worth
	_ = r.Close()
	if seen := fakenic.TakeSeen(); seen.Frames != 300 || seen.Lost != 0 {
		t.Errorf("%+v", seen)
	}
}

func TestALostLinkAndAResetAreNoticedAndOutlived(t *testing.T) {
	for lcores, driver := range []string{"net_iavf", "net_ena", "net_ixgbe_vf"} {
		r := newNICRig(t, fakenic.Model{Driver: driver, Instant: true}, Config{Raw: true, MTU: 9000, Lcores: lcores})
		fakenic.SetLink(false)
		r.log.await(t, "the link is down")
		if spoiled := transmit(t, r.Port, 10); spoiled != 10 || r.LinkUp() || r.Drops()["link_down"] != 10 || r.Info().SendDrops != 10 {
			t.Errorf("%d lcores: %d spoiled, %v", lcores, spoiled, r.Drops())
		}
		fakenic.AddDrops(5, 0, 0)
		r.Drops()
		fakenic.Reset()
		fakenic.SetLink(true)
		for deadline := time.Now().Add(30 * time.Second); !r.LinkUp() && time.Now().Before(deadline); {
			transmit(t, r.Port, 1)
		}
		r.log.await(t, "up again")
		fakenic.TakeSeen()
		fakenic.AddDrops(1, 0, 0)
		spoiled := transmit(t, r.Port, 10)
		if seen := fakenic.TakeSeen(); spoiled != 0 || seen.Frames != 10 || seen.MTU != 9000 || seen.Resets != 2 || r.Drops()["missed"] != 6 {
			t.Errorf("%d lcores: %d spoiled, %+v, %v", lcores, spoiled, seen, r.Drops())
		}
		_ = r.Close()
	}
}

func TestWaitsAreAnnouncedAndBounded(t *testing.T) {
	open := func(ctx context.Context, wait time.Duration, log *logbook) ([]*Port, error) {
		vdev := fakenic.Install(fakenic.Model{Driver: "net_virtio"})
		fakenic.SetLink(false)
		return Open(ctx, Config{EAL: testEAL, Device: vdev, Address: netip.MustParsePrefix("10.0.0.1/24"), LinkWait: wait, Log: log})
	}
	if _, err := open(t.Context(), 20*time.Millisecond, new(logbook)); err == nil || !strings.Contains(err.Error(), "no link after 20ms") {
		t.Errorf("with no link: %v", err)
	}

	var log logbook
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		log.await(t, "waiting up to 1m0s for the link")
		fakenic.Reset()
		log.await(t, "restarting it")
		fakenic.SetLink(true)
		log.await(t, "waiting up to 1m0s for 10.0.0.2 to answer ARP")
	}()
	ports, err := open(ctx, 0, &log)
	if err != nil {
		t.Fatal(err)
	}
	defer closeAll(ports)
	if seen := fakenic.TakeSeen(); seen.Resets != 2 || !ports[0].LinkUp() {
		t.Errorf("after a reset during the wait: %+v", seen)
	}
	if _, err := ports[0].Resolve(ctx, netip.MustParseAddr("10.0.0.2")); !errors.Is(err, context.Canceled) {
		t.Errorf("with no answer: %v", err)
	}
}
