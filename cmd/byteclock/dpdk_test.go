//go:build dpdk

package main

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

// copyLab is a key, a file and a server's root.
type copyLab struct {
	t                 *testing.T
	binary            string
	folder, key, root string
	content           []byte
}

func newCopyLab(t *testing.T) *copyLab {
	folder := t.TempDir()
	lab := &copyLab{t, testbed.DPDKBinary(t), folder, filepath.Join(folder, "key"), t.TempDir(), make([]byte, 4<<20)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(lab.content)
	if err := os.WriteFile(filepath.Join(folder, "file"), lab.content, 0o600); err != nil {
		t.Fatal(err)
	}
	testbed.Run(t, lab.binary, "keygen", lab.key).Expect(0)
	return lab
}

func (lab *copyLab) serve(flags ...string) []string {
	return append([]string{"serve", "--metrics", "off", "--key-file", lab.key, "--root", lab.root}, flags...)
}

// thereAndBack copies the file to the server and fetches it again.
func (lab *copyLab) thereAndBack(run func(program string, args ...string) testbed.Result, host string, flags ...string) {
	back := filepath.Join(lab.folder, "back")
	for _, ends := range [][]string{{filepath.Join(lab.folder, "file"), host + ":"}, {host + ":file", back}} {
		run(lab.binary, slices.Concat([]string{"cp", "--key-file", lab.key}, ends, flags)...).Expect(0)
	}
	if got, err := os.ReadFile(back); err != nil || !bytes.Equal(got, lab.content) {
		lab.t.Errorf("%d bytes came back changed: %v", len(got), err)
	}
}

func onDPDK(vdev, ip string, more ...string) []string {
	return append([]string{"--io", "dpdk", "--eal", "--no-pci --no-huge --vdev " + vdev, "--ip", ip}, more...)
}

func TestMemifCopiesJumboFramesAndOutlivesAKilledClient(t *testing.T) {
	t.Parallel()
	lab := newCopyLab(t)
	memif := "net_memif0,rsize=8,socket=" + filepath.Join(lab.folder, "m") + ",role="
	server := testbed.Start(t, lab.binary, lab.serve(onDPDK(memif+"server", "10.9.0.2/24", "--mtu", "9000")...)...).WaitFor("listening")
	client := onDPDK(memif+"client", "10.9.0.1/24", "--mtu", "9000", "--link-rate", "10G")

	doomed := testbed.Start(t, lab.binary, append([]string{"bench", "10.9.0.2", "--key-file", lab.key, "--max-rate", "100M"}, client...)...)
	doomed.WaitFor("goodput").Stop(syscall.SIGKILL)
	lab.thereAndBack(func(program string, args ...string) testbed.Result { return testbed.Run(t, program, args...) }, "10.9.0.2", client...)
	client = onDPDK(memif+"client,zero-copy=yes", "10.9.0.1/24", "--mtu", "9000", "--link-rate", "10G")
	testbed.Run(t, lab.binary, append([]string{"bench", "10.9.0.2", "--key-file", lab.key, "-R", "-n", "20MB"}, client...)...).Expect(0, "Received 20 MB", "MTU 9000")
	server.Signal(syscall.SIGINT)
	if end := server.Wait(); end.Status != 130 {
		t.Errorf("the server ended with %d: %s", end.Status, end.Stderr)
	}
}

// The socket end keeps its offloads, so it sends super-packets with unfinished checksums.
func TestAFPacketCopiesThroughARouter(t *testing.T) {
	t.Parallel()
	lab, path := newCopyLab(t), testbed.NewPath(t, 1, 1500)
	path.Client.IP("address flush dev link0")
	path.Server.Start(lab.binary, lab.serve()...).WaitFor("listening")
	lab.thereAndBack(path.Client.Run, path.ServerAddr, onDPDK("net_af_packet0,iface=link0", path.ClientAddr+"/24", "--gateway", path.Back[0].Addr)...)
}

func TestAFPacketServesAKernelPeerOverIPv6(t *testing.T) {
	t.Parallel()
	lab, near, far := newCopyLab(t), testbed.NewNamespace(t), testbed.NewNamespace(t)
	testbed.Veth(near, far, "link0", 9000)
	near.IP("address add fd00::1/64 dev link0 nodad")
	far.Start(lab.binary, lab.serve(onDPDK("net_af_packet0,iface=link0", "fd00::2/64", "--lcores", "1")...)...).WaitFor("listening")
	lab.thereAndBack(near.Run, "[fd00::2]")
}
