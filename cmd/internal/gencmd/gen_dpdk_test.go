//go:build dpdk

package gencmd

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/testbed"
)

func onVirtualPort(device string, args ...string) []string {
	return slices.Concat(args, []string{"--json", "--io", "dpdk", "--lcores", "0", "--eal", "--no-pci --vdev " + device})
}

func TestGenSendsTaggedFlowsAndFillersOverMemif(t *testing.T) {
	t.Parallel()
	binary, folder := testbed.DPDKBinary(t), t.TempDir()
	flows, device := filepath.Join(folder, "flows.toml"), "net_memif0,socket="+filepath.Join(folder, "m")
	const text = `
[[flow]]
to = "10.0.0.2"
size = 64
vlan = 100
[[flow]]
to = "2001:db8::2"
dst_mac = "02:00:00:00:00:02"
dscp = 46
`
	if err := os.WriteFile(flows, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	sink := testbed.Start(t, binary, onVirtualPort(device+",role=server", "sink", "--ip", "10.0.0.2/24", "--count", "500")...).WaitFor("Listening")
	var sent gen.Sent
	var got gen.Received
	testbed.Run(t, binary, onVirtualPort(device+",role=client", "gen", "--ip", "10.0.0.1/24", "--flows", flows,
		"--rate", "10kpps", "--link-rate", "1G", "--count", "500")...).Expect(0).JSON(&sent)
	sink.Wait().Expect(0).JSON(&got)
	if sent.Pacing != "filler" || sent.Fillers == 0 || got.Fillers == 0 || got.Packets != 500 || got.Lost != 0 ||
		len(got.Flows) != 2 || got.Flows[0].VLAN != 100 || got.Flows[1].DSCP != 46 || !got.Flows[1].To.Addr().Is6() {
		t.Errorf("sent %+v\nreceived %+v", sent, got)
	}
}

func TestGenOnDPDKFindsAnIPv6SocketSink(t *testing.T) {
	t.Parallel()
	binary := testbed.DPDKBinary(t)
	near, far := testbed.Veth(testbed.NewNamespace(t), testbed.NewNamespace(t), "link0", 1500)
	far.In.IP("address add fd00::2/64 dev link0 nodad")
	sink := far.In.Start(binary, "sink", "--count", "120", "--json").WaitFor("Listening")
	near.In.Run(binary, onVirtualPort("net_af_packet0,iface=link0", "gen", "--ip", "fd00::1/64", "--to", "fd00::2",
		"--rate", "20M", "--pattern", "imix", "--count", "120")...).Expect(0)
	var got gen.Received
	sink.Wait().Expect(0).JSON(&got)
	if got.Packets != 120 || got.Flows[0].From.Addr().String() != "fd00::1" {
		t.Errorf("%+v", got)
	}
}
