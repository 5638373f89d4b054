//go:build dpdk

package rfc2544

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestTestpmdBetweenTwoMemifPorts(t *testing.T) {
	t.Parallel()
	binary, folder := testbed.DPDKBinary(t), t.TempDir()
	eal := func(role string) string {
		return fmt.Sprintf("--no-pci --no-huge -m 256 --no-shconf --no-telemetry --vdev net_memif0,role=%[1]s,socket=%[2]s/0 --vdev net_memif1,role=%[1]s,socket=%[2]s/1", role, folder)
	}
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		t.Fatal(err)
	}
	core := 0
	for !allowed.IsSet(core) {
		core++
	}
	// The tester is the server. As a client it would give up on a handshake that a starved
	// testpmd answers late, after which testpmd may take no other. The long waits cost
	// time only when it is starved.
	const args = "rfc2544 --io dpdk --tx 0 --rx 1 --bidir --link-rate 2M --sizes 512 --trial 0.1s --resolution 10% --tests latency --json --link-wait 40s --wait 20s"
	testpmd := testbed.Tool(t, "dpdk-testpmd")
	tester := testbed.Start(t, binary, append(strings.Fields(args), "--eal", eal("server"))...).WaitFor("for a memif client")
	// The first frames may come before it forwards, and must not be flushed.
	testbed.Start(t, testpmd, strings.Fields("--lcores (0,1)@"+strconv.Itoa(core)+" "+eal("client")+
		" -- --total-num-mbufs 4096 --stats-period 60 --no-flush-rx --disable-link-check")...)
	var got result
	tester.Wait().Expect(0).JSON(&got)
	if s := got.Sizes[0]; got.IO != "dpdk" || got.Pacing != "timer" || s.Trials[0].Sent == 0 || s.Trials[0].Lost != 0 || s.Throughput > 2e6 {
		t.Errorf("%+v", got)
	}
}
