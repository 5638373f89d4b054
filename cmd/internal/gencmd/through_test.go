package gencmd

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/testbed"
)

func fields(text string, more ...string) []string { return append(strings.Fields(text), more...) }

func TestLossThroughABridgeIsWhatItsShaperDropped(t *testing.T) {
	t.Parallel()
	binary, lab, page := testbed.Binary(t), testbed.NewBridge(t), filepath.Join(t.TempDir(), "gen.html")
	lab.Out.Shape(10e6, 15000)
	var got throughResult
	lab.Tester.Run(binary, fields("gen --tx left --rx right --rate 100M --count 400 --vlan 7-9 --payload random --wait 0.3s --json --html", page)...).Expect(0).JSON(&got)
	counters := lab.Device.Run("tc", "-s", "qdisc", "show", "dev", "right").Expect(0).Stdout
	dropped, _ := strconv.ParseUint(regexp.MustCompile(`dropped (\d+)`).FindStringSubmatch(counters)[1], 10, 64)
	// The queue holds nine frames, of 1.2 ms each.
	if got.Lost != dropped || got.Lost == 0 || got.Received+got.Lost != 400 || got.Damaged != 0 || got.Flows[0].Reached != 3 || got.Latency.Max < 9000 {
		t.Errorf("the shaper dropped %d; %+v, latency %+v", dropped, got.Delivery, got.Latency)
	}
	if html, _ := os.ReadFile(page); !strings.Contains(string(html), "Lost "+strconv.Itoa(int(dropped))+" of 400") || !strings.Contains(string(html), "gen --tx left") {
		t.Error("the page lacks the loss or the command")
	}
}

func TestBothWaysThroughARouter(t *testing.T) {
	t.Parallel()
	binary, lab := testbed.Binary(t), testbed.NewRouter(t)
	for _, ends := range []string{
		"--from 10.77.0.8/30 --to 10.77.1.10-10.77.1.14 --gateway 10.77.0.1", "--from fd77::2 --to fd77:1::2 --copies 2",
	} {
		var got throughResult
		lab.Tester.Run(binary, fields("gen --tx left --rx right --bidir --rate 2kpps --count 40 --json "+ends)...).Expect(0).JSON(&got)
		if got.Forward.Received != 40 || got.Reverse.Received != 40 || got.Received != 80 || got.Latency == nil {
			t.Errorf("%s: %+v", ends, got.Delivery)
		}
	}
	// Both networks on one port.
	lab.Device.IP("address add 10.77.2.1/24 dev left")
	lab.Tester.Run(binary, fields("gen --tx left --rx left --from 10.77.0.2 --to 10.77.2.2 --rate 2kpps --count 20")...).Expect(0, "Taking 10.77.0.1", "Received 20,")
	lab.Device.IP("link set dev right mtu 1400")
	lab.Tester.Run(binary, fields("gen --tx left --rx right --from 10.77.0.2 --to 10.77.1.2 --rate 2kpps --count 5 --wait 0.2s")...).Expect(1, "MTU is 1400")
}

func TestASmallPathMTUFailsBothEnds(t *testing.T) {
	t.Parallel()
	binary, path := testbed.Binary(t), testbed.NewPath(t, 1, 1500)
	path.Routers[0].IP("link set dev link1 mtu 1400")
	sink := path.Server.Start(binary, "sink", "--count", "20").WaitFor("Listening")
	path.Client.Run(binary, "gen", "--to", path.ServerAddr, "--rate", "1kpps", "--count", "20").Expect(1, "MTU is 1400", "--size 1418")
	sink.Wait().Expect(1, "Lost 20 (100%)", "MTU")
}

func TestSocketFlowsDifferAndReachAGroup(t *testing.T) {
	t.Parallel()
	binary, path := testbed.Binary(t), testbed.NewPath(t, 0, 1500)
	sinks := []*testbed.Process{
		path.Server.Start(binary, fields("sink --listen 239.1.2.3 --count 30 --json")...).WaitFor("Listening"),
		path.Server.Start(binary, fields("sink --rx link0 --join 239.1.2.3 --count 30 --json")...).WaitFor("Listening"),
	}
	path.Client.Run(binary, fields("gen --to 239.1.2.3 --rate 1kpps --copies 3 --count 30 --dscp af41 --payload random")...).Expect(0)
	for i, sink := range sinks {
		var got gen.Received
		sink.Wait().Expect(0).JSON(&got)
		ports := map[uint16]bool{}
		for _, f := range got.Flows {
			ports[f.From.Port()] = true
		}
		if got.Packets != 30 || len(ports) != 3 || i == 1 && got.Flows[0].DSCP != 34 {
			t.Errorf("sink %d: %+v", i, got)
		}
	}
}

func TestSinkOnEveryAddressHearsTheGroupThatItJoins(t *testing.T) {
	t.Parallel()
	binary, path := testbed.Binary(t), testbed.NewPath(t, 0, 1500)
	sink := path.Server.Start(binary, fields("sink --join 239.1.2.3 --count 30 -t 20s")...).WaitFor("Listening")
	path.Client.Run(binary, fields("gen --to 239.1.2.3 --rate 1kpps --count 30")...).Expect(0)
	sink.Wait().Expect(0, "Received 30 packets")
}

func TestGenOwnsUpToAStall(t *testing.T) {
	t.Parallel()
	sender := testbed.Start(t, testbed.Binary(t), fields("gen --to 127.0.0.1 --rate 1kpps --count 1500 --json-stream --port", testbed.FreePort(t))...)
	sender.WaitFor("interval").Signal(syscall.SIGSTOP)
	testbed.Run(t, "sleep", "0.2")
	sender.Signal(syscall.SIGCONT)
	out := sender.Wait().Expect(0, "Warning: gen itself was held up").Stdout
	if worst, _ := strconv.ParseFloat(regexp.MustCompile(`"worst_late_us":([\d.]+)`).FindStringSubmatch(out)[1], 64); worst < 150e3 || strings.Contains(out, `"late_packets":0,`) {
		t.Error(out)
	}
}

func TestFlowsShareAPortWhenSocketsRunOut(t *testing.T) {
	t.Parallel()
	testbed.Run(t, "sh", "-c", `ulimit -n 40 && exec "$0" "$@"`, testbed.Binary(t), "gen", "--to", "127.0.0.1", "--port", testbed.FreePort(t),
		"--rate", "100pps", "--copies", "60", "--count", "60", "--no-summary").Expect(0, "Sent 60 packets", "ulimit -n")
}
