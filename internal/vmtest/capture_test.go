//go:build vm

package vmtest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/byteclock/byteclock/internal/testbed"
)

const (
	ethernetHeader, checkSequence = 14, 4
	// wireOverhead is the preamble and the gap between frames.
	wireOverhead = 20
)

// capture is tcpdump, on a tap outside the guest.
type capture struct {
	lab
	*testbed.Process
	path string
}

// capture records up to limit frames that the guest sends and the filter passes.
func (l lab) capture(n nic, limit int, filter string) capture {
	l.Helper()
	path := filepath.Join(l.TempDir(), "frames.pcap")
	tcpdump := l.startAtPeer("tcpdump", "-Z", "root", "-i", n.tap(), "-B", "131072", "-c", strconv.Itoa(limit), "-w", path,
		fmt.Sprintf("ether src 52:54:00:77:0%d:02 and (%s)", n.number, filter))
	return capture{l, tcpdump.WaitFor("listening on"), path}
}

// frame is what a NIC sent. Its size counts the check sequence, which a tap leaves out.
type frame struct {
	gopacket.Packet
	size int
}

// frames waits for the capture to reach its limit.
func (c capture) frames() (frames []frame) {
	c.Helper()
	c.Wait().Expect(0, "\n0 packets dropped by kernel")
	file, err := os.Open(c.path)
	if err != nil {
		c.Fatal(err)
	}
	defer file.Close()
	reader, err := pcapgo.NewReader(file)
	for err == nil {
		var data []byte
		if data, _, err = reader.ReadPacketData(); err == nil {
			frames = append(frames, frame{gopacket.NewPacket(data, layers.LinkTypeEthernet, gopacket.NoCopy), len(data) + checkSequence})
		}
	}
	if !errors.Is(err, io.EOF) || len(frames) == 0 {
		c.Fatalf("%d frames, then: %v", len(frames), err)
	}
	return frames
}

// verifyChecksums uses none of byteclock's code. A virtio NIC may leave the UDP
// checksum for the tap to finish, and it must then hold the pseudo-header's sum.
func (f frame) verifyChecksums(mayBePartial bool) error {
	udp, ok := f.Layer(layers.LayerTypeUDP).(*layers.UDP)
	if !ok {
		return fmt.Errorf("not UDP: %v", f.Packet)
	}
	if ip, ok := f.NetworkLayer().(*layers.IPv4); ok && onesSum(ip.Contents) != 0xffff {
		return fmt.Errorf("wrong IPv4 checksum %#x", ip.Checksum)
	}
	from, to := f.NetworkLayer().NetworkFlow().Endpoints()
	pseudoHeader := slices.Concat(from.Raw(), to.Raw(), []byte{0, byte(layers.IPProtocolUDP)}, udp.Contents[4:6])
	whole := udp.Checksum != 0 && onesSum(slices.Concat(pseudoHeader, udp.Contents, udp.Payload)) == 0xffff
	if whole || mayBePartial && udp.Checksum == onesSum(pseudoHeader) {
		return nil
	}
	return fmt.Errorf("wrong UDP checksum %#x", udp.Checksum)
}

// onesSum is the ones' complement sum of RFC 1071.
func onesSum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(append(word, 0)))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}
