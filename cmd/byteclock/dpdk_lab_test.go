//go:build dpdk

package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/testbed"
)

// The server is the memif's client. It starts alone, and each run of bench makes the link anew.
func TestAServerOnAMemifClientWaitsAndReconnects(t *testing.T) {
	t.Parallel()
	lab := newCopyLab(t)
	memif := "net_memif0,rsize=8,socket=" + filepath.Join(lab.folder, "m") + ",role="
	server := testbed.Start(t, lab.binary, lab.serve(onDPDK(memif+"client", "10.9.0.2/24")...)...).WaitFor("waiting for a memif server")
	for _, pacing := range []string{"filler-self", "timer"} {
		var result struct{ Pacing string }
		flags := onDPDK(memif+"server", "10.9.0.1/24", "--link-rate", "1G", "--link-wait", "60", "--pacing", pacing, "--json")
		testbed.Run(t, lab.binary, slices.Concat([]string{"bench", "10.9.0.2", "--key-file", lab.key, "-n", "100kB"}, flags)...).Expect(0).JSON(&result)
		if result.Pacing != pacing {
			t.Errorf("--pacing %s ran as %s", pacing, result.Pacing)
		}
		server.WaitFor("server has gone")
	}
	server.Stop(os.Interrupt).Expect(130, "up again")
}

func TestGenNoticesALinkThatDrops(t *testing.T) {
	t.Parallel()
	near, far := testbed.NewNamespace(t), testbed.NewNamespace(t)
	testbed.Veth(near, far, "link0", 1500)
	gen := slices.Concat([]string{"gen", "--to", "10.9.0.2", "--dst-mac", "02:00:00:00:00:02", "--rate", "1kpps", "-t", "0"},
		onDPDK("net_af_packet0,iface=link0", "10.9.0.1/24"))
	sender := near.Start(testbed.DPDKBinary(t), gen...).WaitFor("packets")
	far.IP("link set link0 down")
	sender.WaitFor("the link is down")
	far.IP("link set link0 up")
	sender.WaitFor("up again").Stop(os.Interrupt).Expect(130, "sent while the link was down")
}

func TestLoopsGoOnTheNamedCoreAndTwoProcessesDoNotShareIt(t *testing.T) {
	t.Parallel()
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		t.Fatal(err)
	}
	cpu := 1023
	for !allowed.IsSet(cpu) {
		cpu--
	}
	sink := func() *testbed.Process {
		eal := fmt.Sprintf("-l %d --no-pci --no-huge --vdev net_ring0", cpu)
		return testbed.Start(t, testbed.DPDKBinary(t), "sink", "--io", "dpdk", "--lcores", "1", "--eal", eal).WaitFor("Listening")
	}
	first := sink()
	sink().Stop(os.Interrupt).Expect(130, fmt.Sprintf("cores [%d] are taken", cpu))
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", first.PID()))
	if !slices.ContainsFunc(threads, func(path string) bool {
		status, _ := os.ReadFile(path)
		return bytes.Contains(status, []byte("byteclock-txrx")) && bytes.Contains(status, fmt.Appendf(nil, "Cpus_allowed_list:\t%d\n", cpu))
	}) {
		t.Errorf("no loop is on core %d: %s", cpu, first.Output())
	}
}

func TestDPDKFlagsAreRefusedWithTheirReason(t *testing.T) {
	t.Parallel()
	for want, flags := range map[string][]string{
		"--bogus":           {"--io", "dpdk", "--eal", "--no-pci --bogus"},
		"needs --io dpdk":   {"--pacing", "filler"},
		"give --link-rate":  {"--io", "dpdk", "--eal", "--no-pci --vdev net_ring0", "--pacing", "filler"},
		"does not stamp":    {"--io", "dpdk", "--eal", "--no-pci --vdev net_ring0", "--timestamps", "nic"},
		"a time above zero": {"--link-wait", "0"},
	} {
		testbed.Run(t, testbed.DPDKBinary(t), append([]string{"sink", "-t", "1", "--ip", "10.9.0.1/24", "--json"}, flags...)...).Expect(2, want, `"error"`)
	}
}
