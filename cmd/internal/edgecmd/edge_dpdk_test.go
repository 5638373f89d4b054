//go:build dpdk

package edgecmd

import (
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestEdgeOnDPDK(t *testing.T) {
	site := newEdgeSite(t, "--rate", "100M", "--rtt", "4ms")
	site.hosts[0].NoOffloads()
	process := site.gateway.Start(testbed.DPDKBinary(t), "edge", "--lan", "lan", "--wan", "wan", "--capacity", "100M", "--json",
		"--io", "dpdk", "--eal", "--no-pci --vdev net_af_packet0,iface=lan --vdev net_af_packet1,iface=wan").WaitFor("forwarding")
	site.echo("10.77.0.2:7")
	site.echo("[fd77::2]:7")
	var edge edgeResult
	process.Stop(syscall.SIGTERM).Expect(0, "offloaded frames").JSON(&edge)
	if edge.IO != "dpdk" || edge.Up.Lowered == 0 || edge.Down.Lowered == 0 {
		t.Errorf("want windows lowered both ways on DPDK: %+v", edge)
	}
}
