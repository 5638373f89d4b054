//go:build dpdk

package dpdk

import (
	"bytes"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/neighbour"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	testEAL = "--no-pci --no-huge -m 512"
	tick    = 10 * time.Microsecond
)

var peerMAC = [6]byte{2, 0, 0, 0, 1, 1}

// rig is a host on a cable, in emulated time, and a neighbour that answers it.
type rig struct {
	*Cable
	t         *testing.T
	peer      netip.AddrPort
	neighbour *neighbour.Table
	batch     [port.Batch]packet.Packet
	left      [port.Batch]packet.Departure

	// wireBytes counts all that the host has sent. onFrame sees each frame first.
	wireBytes  int64
	onFrame    func(frame []byte)
	departures []packet.Departure
	arrivals   []packet.Packet
}

func newRig(t *testing.T, config Config) *rig {
	config.EAL, config.UDPPort, config.MTU = testEAL, 7000, 9000
	if !config.Address.IsValid() {
		config.Address = netip.MustParsePrefix("10.0.0.1/24")
	}
	cable, err := NewCable(config, tick)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cable.Close)
	peer := config.Address.Addr().Next()
	return &rig{
		Cable: cable, t: t, peer: netip.AddrPortFrom(peer, 7001), onFrame: func([]byte) {},
		neighbour: neighbour.New(peerMAC, netip.PrefixFrom(peer, config.Address.Bits()), netip.Addr{}),
	}
}

func (r *rig) step() {
	r.Advance(r.now.Add(tick))
	arrived, departed, _ := r.Host.Poll(r.batch[:], r.left[:])
	r.departures = append(r.departures, r.left[:departed]...)
	for _, p := range r.batch[:arrived] {
		p.Data = slices.Clone(p.Data)
		r.arrivals = append(r.arrivals, p)
	}
	for n := port.Batch; n == port.Batch; {
		n, _, _ = r.Wire.Poll(r.batch[:], nil)
		for _, p := range r.batch[:n] {
			if neighbour.Concerns(p.Data) {
				r.inject(r.neighbour.Handle(p.Data, r.now), r.now)
			} else {
				r.onFrame(p.Data)
			}
			r.wireBytes += int64(len(p.Data) + 24)
		}
	}
}

func (r *rig) run(d time.Duration) {
	for end := r.now.Add(d); r.now < end; {
		r.step()
	}
}

func (r *rig) sendOn(p *Port, out packet.Packet) {
	var lent [1]packet.Packet
	if p.Reserve(lent[:]) != 1 {
		r.t.Fatal("the port has no room")
	}
	out.Data = append(lent[0].Data[:0], out.Data...)
	if lent[0] = out; p.Send(lent[:]) != nil {
		r.t.Fatal("the port is broken")
	}
}

func (r *rig) inject(frame []byte, at units.Time) {
	r.sendOn(r.Wire, packet.Packet{Data: frame, At: at})
}

func (r *rig) meetPeer() {
	r.sendOn(r.Host, packet.Packet{Peer: r.peer})
	r.run(5 * tick)
}

func isFiller(frame []byte) bool { return frame[12] == 0x88 }

// Each frame's place in the byte stream is compared with its absolute time, so
// an error that built up would show.
func TestGapsAreRightToTheByte(t *testing.T) {
	for _, c := range []struct {
		rate   units.Rate
		pacing string
	}{{10 * units.Gbps, "filler"}, {40 * units.Gbps, "filler-self"}, {997 * units.Mbps, "filler"}} {
		r := newRig(t, Config{LinkRate: c.rate, Pacing: c.pacing})
		r.meetPeer()
		filler := slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 1}, r.Host.MAC(), []byte{0x88, 0x08, 0, 1, 0, 0})
		if c.pacing == "filler-self" {
			filler = slices.Concat(r.Host.MAC(), r.Host.MAC(), []byte{0x88, 0xb5})
		}
		var places []int64
		r.onFrame = func(frame []byte) {
			if !isFiller(frame) {
				places = append(places, r.wireBytes)
			} else if !bytes.HasPrefix(frame, filler) || len(frame) < 60 || len(frame) > 1514 {
				t.Fatalf("a filler of %d bytes starts %x", len(frame), frame[:18])
			}
		}

		random, payload, lookahead := rand.New(rand.NewPCG(1, 2)), make([]byte, 8972), r.Host.Info().Lookahead
		start, place := r.now.Add(time.Millisecond), 0.0
		var wanted, slack []float64
		for idle := 1000.0; len(wanted) < 5000; {
			nanos := place * c.rate.Nanos(1)
			at, size := start+units.Time(nanos), random.IntN(len(payload)+1)
			for r.now.Add(lookahead) < at {
				r.step()
			}
			picos := uint16((nanos - math.Floor(nanos)) * 1000)
			r.sendOn(r.Host, packet.Packet{Data: payload[:size], Peer: r.peer, At: at, Picos: picos, Tag: uint64(at)})
			// No filler fits a short gap, nor one that must make up for such a gap.
			wanted, slack = append(wanted, place), append(slack, 1)
			if idle < packet.MinWire*1.5 {
				slack[len(slack)-1] = packet.MinWire/2 + 1
			}
			idle = random.Float64() * []float64{100, 2000, 20000}[random.IntN(3)]
			place += float64(packet.WireSize(size, r.peer)) + idle
		}
		r.run(2 * lookahead)

		if len(places) != len(wanted) || len(r.departures) != len(wanted) || r.Host.Info().Underruns != 0 {
			t.Fatalf("%v: %d frames, %d departures, %+v", c.rate, len(places), len(r.departures), r.Host.Info())
		}
		for i, left := range r.departures {
			if wrong := math.Abs(float64(places[i]-places[0]) - wanted[i]); wrong > slack[i] {
				t.Fatalf("%v: frame %d is %.1f bytes out", c.rate, i, wrong)
			}
			if wrong := math.Abs(float64(left.At - units.Time(left.Tag))); left.Spoiled || wrong > slack[i]*c.rate.Nanos(1)+1.5 {
				t.Fatalf("%v: departure %d is %+v", c.rate, i, left)
			}
		}
	}
}

func TestAnUnderrunSpoilsTheGapItFallsIn(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps})
	r.meetPeer()
	for i := 1; i <= 3; i++ {
		r.sendOn(r.Host, packet.Packet{Peer: r.peer, At: r.now.Add(time.Duration(i) * time.Millisecond), Tag: uint64(i)})
	}
	r.run(1200 * time.Microsecond)
	r.Advance(r.now.Add(300 * time.Microsecond)) // a stall
	r.run(2 * time.Millisecond)
	if d := r.departures; len(d) != 3 || d[0].Spoiled || !d[1].Spoiled || d[2].Spoiled || r.Host.Info().Underruns != 1 {
		t.Errorf("%+v, %+v", d, r.Host.Info())
	}
}

func TestLatePacketsGoAtOnceAndAnIdleLinkIsNotFilled(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps})
	r.meetPeer()
	r.run(time.Millisecond)
	now := r.now
	r.sendOn(r.Host, packet.Packet{Data: make([]byte, 1184), Peer: r.peer, At: 1, Tag: 1})
	r.sendOn(r.Host, packet.Packet{Peer: r.peer, Tag: 2})
	r.run(time.Millisecond)
	if want := []packet.Departure{{Tag: 1, At: now}, {Tag: 2, At: now + 1000}}; !slices.Equal(r.departures, want) || r.Host.Info().Fillers != 0 {
		t.Errorf("got %+v and %d fillers, want %+v", r.departures, r.Host.Info().Fillers, want)
	}

	r.sendOn(r.Host, packet.Packet{Peer: r.peer, At: r.now.Add(tick)})
	r.run(20 * time.Millisecond)
	fillers := r.Host.Info().Fillers
	if r.run(time.Millisecond); fillers == 0 || r.Host.Info().Fillers != fillers {
		t.Errorf("%d fillers became %d", fillers, r.Host.Info().Fillers)
	}
}

// reference builds a frame with another implementation.
func reference(t *testing.T, fromMAC, toMAC []byte, from, to netip.AddrPort, p packet.Packet) []byte {
	ethernet := &layers.Ethernet{SrcMAC: fromMAC, DstMAC: toMAC, EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{
		Version: 4, TOS: p.DSCP << 2, TTL: p.TTL, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolUDP,
		SrcIP: from.Addr().AsSlice(), DstIP: to.Addr().AsSlice(),
	}
	if to.Addr().Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{
			Version: 6, TrafficClass: p.DSCP << 2, HopLimit: p.TTL, NextHeader: layers.IPProtocolUDP,
			SrcIP: from.Addr().AsSlice(), DstIP: to.Addr().AsSlice(),
		}
	}
	udp, buffer := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}, gopacket.NewSerializeBuffer()
	_ = udp.SetNetworkLayerForChecksum(ip)
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, ethernet, ip, udp, gopacket.Payload(p.Data)); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

func TestFramesMatchAnotherImplementation(t *testing.T) {
	for _, address := range []string{"10.0.0.1/24", "fd00::1/64"} {
		r := newRig(t, Config{Address: netip.MustParsePrefix(address), LinkRate: 40 * units.Gbps})
		local, random := r.Host.LocalAddr(), rand.NewChaCha8([32]byte{})
		var got []byte
		r.onFrame = func(frame []byte) { got = slices.Clone(frame) }
		// The first packet also has to wait for its neighbour's answer.
		for size := 0; size <= 8952; size += 1 + size/16 {
			p := packet.Packet{Data: make([]byte, size), Peer: r.peer, TTL: byte(size) | 1, DSCP: byte(size % 64)}
			_, _ = random.Read(p.Data)
			r.sendOn(r.Host, p)
			r.run(4 * tick)
			if want := reference(t, r.Host.MAC(), peerMAC[:], local, r.peer, p); !bytes.Equal(got, want) {
				t.Fatalf("%s, %d bytes:\n got %.70x\nwant %.70x", address, size, got, want)
			}

			sound := reference(t, peerMAC[:], r.Host.MAC(), r.peer, local, p)
			damaged := slices.Clone(sound)
			damaged[14+packet.HeaderLen(local)+size-1] ^= 1
			elsewhere := reference(t, peerMAC[:], r.Host.MAC(), r.peer, netip.AddrPortFrom(local.Addr(), 9), p)
			for _, frame := range [][]byte{damaged, sound[:max(size, 14)], elsewhere, sound} {
				r.inject(frame, r.now-7)
			}
			stamp := r.now - 7
			r.arrivals = nil
			r.step()
			if a := r.arrivals; len(a) != 1 || !bytes.Equal(a[0].Data, p.Data) || a[0].Peer != r.peer || a[0].At != stamp {
				t.Fatalf("%s, %d bytes: %d arrivals", address, size, len(a))
			}
		}
	}
}

func TestPacketsThatCannotGoAreCountedAndCostNoBuffers(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps})
	r.meetPeer()
	frames, silent, offLink := 0, netip.MustParseAddrPort("10.0.0.9:1"), netip.MustParseAddrPort("10.9.9.9:1")
	r.onFrame = func(frame []byte) {
		if frames++; frame[42] != 1 {
			t.Fatalf("packet %d of a batch went", frame[42])
		}
	}
	const rounds = 4000 // more than there are buffers
	for range rounds {
		out := make([]packet.Packet, 3)
		r.Host.Reserve(out)
		for i, peer := range []netip.AddrPort{offLink, r.peer, silent} {
			out[i].Data, out[i].Peer = append(out[i].Data[:0], byte(i)), peer
		}
		_ = r.Host.Send(out)
		r.step()
	}
	r.Advance(r.now.Add(longestHold))
	if r.step(); frames != rounds || r.Host.Info().SendDrops != 2*rounds {
		t.Errorf("%d frames, %+v", frames, r.Host.Info())
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	r := newRig(t, Config{LinkRate: 10 * units.Gbps})
	r.meetPeer()
	answer := reference(t, peerMAC[:], r.Host.MAC(), r.peer, r.Host.LocalAddr(), packet.Packet{Data: make([]byte, 1000)})
	moved := 0
	allocations := testing.AllocsPerRun(500, func() {
		r.Advance(r.now.Add(tick))
		r.sendOn(r.Host, packet.Packet{Data: answer, Peer: r.peer, At: r.now.Add(3 * tick), Tag: 1})
		r.inject(answer, r.now)
		_, _, _ = r.Wire.Poll(r.batch[:], nil)
		arrived, departed, _ := r.Host.Poll(r.batch[:], r.left[:])
		r.Host.Wait(r.now)
		moved += arrived + departed
	})
	if allocations != 0 || moved < 990 {
		t.Errorf("%v allocations a round, %d packets", allocations, moved)
	}
}
