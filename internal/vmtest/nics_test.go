//go:build vm

package vmtest

import (
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

var everySetting = flag.Bool("every", false, "try every MTU, IP version and --lcores on every NIC")

// setting is one way to drive a NIC.
type setting struct {
	nic
	mtu, family, lcores int
}

func settings() (all []setting) {
	if !*everySetting {
		// Both Intel models need chained or larger buffers for jumbo frames.
		return []setting{{e1000e, 9000, 4, 2}, {virtio, 1500, 4, 0}, {vmxnet3, 1500, 6, 1}, {e1000, 9000, 6, 0}}
	}
	for _, n := range nics {
		for i := range 12 {
			all = append(all, setting{n, []int{1500, 9000}[i/6], []int{4, 6}[i/3%2], i % 3})
		}
	}
	return all
}

func (s setting) guest() string { return s.ip(s.family, guestEnd) }
func (s setting) peer() string  { return s.ip(s.family, peerEnd) }

// frameSize is that of the largest frame, as gen's --size.
func (s setting) frameSize() int { return s.mtu + ethernetHeader + checkSequence }

// onDPDK completes a command as the DPDK page does.
func (s setting) onDPDK(args ...string) []string {
	cores, prefix := "0,2,3", "/24"
	if s.lcores == 0 {
		cores = "0"
	}
	if s.family == 6 {
		prefix = "/64"
	}
	return slices.Concat(args, []string{"--io", "dpdk", "--eal", "-l " + cores + " -a " + s.address, "--ip", s.guest() + prefix,
		"--mtu", strconv.Itoa(s.mtu), "--lcores", strconv.Itoa(s.lcores)})
}

func (l lab) plugIn(s setting) {
	l.Helper()
	l.atPeer("ip", "link", "set", s.tap(), "mtu", strconv.Itoa(s.mtu))
	l.atPeer("ip", "neighbour", "flush", "dev", s.tap())
}

func TestNICs(t *testing.T) {
	l := boot(t, "iommu")
	l.followDoctor()
	for _, s := range settings() {
		l.subtest(fmt.Sprintf("%s-mtu%d-ipv%d-lcores%d", s.model, s.mtu, s.family, s.lcores), func(l lab) {
			l.plugIn(s)
			l.subtest("gen", s.generate)
			l.subtest("sink", s.sink)
			l.subtest("serve", s.serve)
			l.subtest("probe", s.probe)
			l.subtest("bench", s.bench)
			l.subtest("cp", s.copyBothWays)
		})
	}
}

// burst fits any NIC's ring, so none of it is lost however long the guest stalls.
const burst = 100

func (s setting) genArgs(to string) []string {
	return []string{"gen", "--to", to, "--rate", "1kpps", "--size", strconv.Itoa(s.frameSize()), "--count", strconv.Itoa(burst)}
}

var sinkArgs = []string{"sink", "--count", strconv.Itoa(burst), "--json"}

func (l lab) expectBurst(sink *testbed.Process, io string) {
	l.Helper()
	var got struct {
		Packets, Lost, Duplicates int
		IO                        string
	}
	sink.Wait().Expect(0).JSON(&got)
	if got.Packets != burst || got.Lost != 0 || got.Duplicates != 0 || got.IO != io {
		l.Errorf("of %d packets, the sink got %+v", burst, got)
	}
}

func (s setting) generate(l lab) {
	sink := l.startAtPeer(l.binary, sinkArgs...).WaitFor("Listening")
	capture := l.capture(s.nic, burst, "udp")
	l.inGuest(s.onDPDK(s.genArgs(s.peer())...)...)
	l.expectBurst(sink, "udp")
	for i, f := range capture.frames() {
		if err := f.verifyChecksums(s.nic == virtio); err != nil || f.size != s.frameSize() {
			l.Fatalf("frame %d has %d bytes: %v", i, f.size, err)
		}
	}
}

func (s setting) sink(l lab) {
	sink := l.startInGuest(s.onDPDK(sinkArgs...)...).WaitFor("Listening")
	l.awaitPing(s.guest())
	l.atPeer(l.binary, s.genArgs(s.guest())...)
	l.expectBurst(sink, "dpdk")
}

// fileSize is odd, and more than any NIC's ring holds at an MTU of 1500.
const fileSize = 2_000_003

// copyThereAndBack has the peer upload a file to the guest and fetch it again.
func (l lab) copyThereAndBack(host, key string) {
	l.Helper()
	content, remote, back := randomBytes(fileSize), bracket(host)+":there", filepath.Join(l.TempDir(), "back")
	l.atPeer(l.binary, "cp", "--key-file", key, l.save("file", content), remote)
	l.atPeer(l.binary, "cp", "--key-file", key, remote, back)
	l.expectAtPeer(back, content)
}

func (s setting) serve(l lab) {
	l.shell("rm -rf /tmp/root; mkdir /tmp/root")
	server := l.startInGuest(s.onDPDK("serve", "--key-file", serviceKey, "--root", "/tmp/root", "--metrics", "off")...)
	server.WaitFor("listening")
	l.awaitPing(s.guest())
	key := l.peerKey()
	l.copyThereAndBack(s.guest(), key)
	l.expectBench(l.atPeer(l.binary, "bench", "-R", "-n", benchSize, "--json", "--key-file", key, s.guest()), "udp")
	server.terminate().Expect(0)
}

// serveAtPeer returns the server's root.
func (l lab) serveAtPeer() string {
	l.Helper()
	root := l.TempDir()
	l.startAtPeer(l.binary, "serve", "--key-file", l.peerKey(), "--root", root, "--workers", "1", "--metrics", "off").WaitFor("listening")
	return root
}

func (s setting) probe(l lab) {
	l.serveAtPeer()
	var got struct {
		Available      float64 `json:"available_bps"`
		IO, Timestamps string
	}
	l.inGuest(s.onDPDK("probe", s.peer(), "--key-file", serviceKey, "--json")...).JSON(&got)
	if got.Available <= 0 || got.IO != "dpdk" || got.Timestamps == "nic" { // no model has a clock that DPDK reads
		l.Errorf("%+v", got)
	}
}

const benchSize, benchBytes = "1MB", 1_000_000

func (l lab) expectBench(result testbed.Result, io string) {
	l.Helper()
	var got struct {
		Bytes int
		IO    string
	}
	if result.JSON(&got); got.Bytes != benchBytes || got.IO != io {
		l.Errorf("%+v", got)
	}
}

func (s setting) bench(l lab) {
	l.serveAtPeer()
	l.expectBench(l.inGuest(s.onDPDK("bench", s.peer(), "-n", benchSize, "--key-file", serviceKey, "--json")...), "dpdk")
}

func (s setting) copyBothWays(l lab) {
	root, content, remote := l.serveAtPeer(), randomBytes(fileSize), bracket(s.peer())+":file"
	l.feed(content, "rm -f /tmp/back; cat >/tmp/file")
	capture := l.capture(s.nic, burst, "udp")
	l.inGuest(s.onDPDK("cp", "--key-file", serviceKey, "/tmp/file", remote)...)
	l.expectAtPeer(filepath.Join(root, "file"), content)
	for i, f := range capture.frames() {
		if err := f.verifyChecksums(s.nic == virtio); err != nil {
			l.Fatalf("frame %d: %v", i, err)
		}
	}
	l.inGuest(s.onDPDK("cp", "--key-file", serviceKey, remote, "/tmp/back")...)
	l.shell("cmp /tmp/file /tmp/back")
}
