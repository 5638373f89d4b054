package doctor

import (
	"errors"
	"maps"
	"os/exec"
	"strings"
	"testing"
	"testing/fstest"
)

const (
	nic      = pciFolder + "0000:03:00.0/"
	small    = "sys/kernel/mm/hugepages/hugepages-2048kB/"
	clock    = "sys/devices/system/clocksource/clocksource0/"
	intel    = "vendor_id\t: GenuineIntel\nflags\t\t: fpu "
	devbind  = "usr/bin/dpdk-devbind.py"
	removed  = "(removed)"
	hasIOMMU = "sys/class/iommu/dmar0/uevent"
)

type files map[string]string

// tuned is a host with nothing left to mend.
var tuned = files{
	"proc/cpuinfo":     intel + "constant_tsc nonstop_tsc",
	"proc/self/status": "CapEff:\t000001ffffffffff", "proc/self/limits": "Max locked memory  8388608  8388608  bytes",
	"proc/sys/net/core/rmem_max": "67108864", "proc/sys/net/core/wmem_max": "67108864",
	clock + "current_clocksource": "tsc", clock + "available_clocksource": "tsc hpet",
	cpuFolder + "online": "0-7", cpuFolder + "isolated": "6-7", cpuFolder + "cpu0/cpufreq/scaling_governor": "performance",
	small + "nr_hugepages": "600", small + "free_hugepages": "600", hasIOMMU: "", devbind: "",
	nic + "class": "0x020000", nic + "uevent": "DRIVER=vfio-pci\nPCI_CLASS=20000", pciFolder + "0000:00:1f.0/class": "0x060100",
	"sys/class/net/lo/mtu": "65536", "sys/class/net/eth0/device/uevent": "",
	"sys/class/net/eth0/flags": "0x1003", "sys/class/net/eth0/speed": "10000", "sys/class/net/eth0/mtu": "9000",
}

func host(changes files) Host {
	all, tree := maps.Clone(tuned), fstest.MapFS{}
	maps.Copy(all, changes)
	for path, text := range all {
		if text != removed {
			tree[path] = &fstest.MapFile{Data: []byte(text + "\n")}
		}
	}
	return Host{Files: tree, Program: "/opt/my tools/byteclock", DPDK: "24.11.6", Stamps: func(string) (Stamps, error) {
		return Stamps{SoftwareSend: changes["no send stamps"] == ""}, nil
	}}
}

func TestAFasterCipherIsSuggestedOnlyWhereItWouldRun(t *testing.T) {
	for h, suggested := range map[*Host]bool{{}: false, {VectorFits: true}: true, {VectorFits: true, Vector: true}: false} {
		if c := h.cipher(); (c.Fix != "") != suggested || c.Status == Problem {
			t.Errorf("%+v: %+v", h, c)
		}
	}
}

func TestATunedHostPassesEverything(t *testing.T) {
	checks, err := host(nil).Examine(nil)
	if err != nil || len(checks) != 15 {
		t.Fatalf("%d checks, %v", len(checks), err)
	}
	for _, c := range checks {
		if c.Status != OK || c.Fix != "" {
			t.Errorf("%+v", c)
		}
	}
}

func TestEachFaultHasItsFix(t *testing.T) {
	firstNode := files{nic + "numa_node": "0", "sys/devices/system/node/node0/cpulist": "0-3"}
	expectFindings(t, []finding{
		{nil, "build", OK, "DPDK 24.11.6 "},
		{firstNode, "isolated cores", Note, "such as 2,3"},
		{with(firstNode, files{cpuFolder + "isolated": ""}), "isolated cores", Problem, "isolcpus=2,3 "},
		{files{cpuFolder + "isolated": "7"}, "isolated cores", Note, "--lcores 1"},
		{files{"proc/sys/net/core/rmem_max": "212992", "proc/self/status": ""}, "socket buffers", Problem, "sudo sysctl -w net.core.rmem_max=33554432\n"},
		{files{"proc/sys/net/core/wmem_max": "212992"}, "socket buffers", Note, "net.core.wmem_max="},
		{files{"proc/self/status": "CapEff:\t0000000000000000"}, "privileges", Note, "+ep '/opt/my tools/byteclock'"},
		{files{"proc/self/status": ""}, "locked memory", Note, "memlock unlimited"},
		{files{clock + "current_clocksource": "hpet"}, "clock source", Problem, "echo tsc"},
		{files{clock + "current_clocksource": "hpet", clock + "available_clocksource": "hpet"}, "clock source", Note, "no TSC"},
		{files{cpuFolder + "cpu1/cpufreq/scaling_governor": "powersave"}, "CPU governor", Problem, "echo performance"},
		{files{"proc/cpuinfo": intel + "constant_tsc"}, "invariant TSC", Problem, "max_cstate=1"},
		{files{"proc/cpuinfo": intel + "hypervisor"}, "invariant TSC", Note, "invtsc"},
		{files{"proc/cpuinfo": "CPU architecture: 8"}, "invariant TSC", OK, "Arm"},
		{files{cpuFolder + "isolated": ""}, "isolated cores", Problem, "isolcpus=6,7 nohz_full=6,7"},
		{files{cpuFolder + "isolated": "", cpuFolder + "online": "0-3,7", "usr/sbin/grubby": "",
			cpuFolder + "cpu3/topology/thread_siblings_list": "3,7", cpuFolder + "cpu7/topology/thread_siblings_list": "3,7",
		}, "isolated cores", Problem, "grubby --update-kernel=ALL --args='isolcpus=2,3,7 "},
		{files{cpuFolder + "isolated": "", cpuFolder + "online": "0-1"}, "isolated cores", Note, "2 cores"},
		{files{small + "free_hugepages": "12"}, "hugepages", Problem, "echo 1100 | sudo tee /" + small + "nr_hugepages\n"},
		{files{"sys/devices/system/node/node0/x": "", "sys/devices/system/node/node1/x": ""}, "hugepages", Problem, "echo 1024 "},
		{files{small + "free_hugepages": "0", "sys/kernel/mm/hugepages/hugepages-1048576kB/free_hugepages": "2"}, "hugepages", OK, "2048 MiB"},
		{files{"sys/class/net/eth0/flags": "0x1002"}, "link", Problem, "sudo ip link set dev eth0 up"},
		{files{"sys/class/net/eth0/mtu": "1500"}, "MTU", Note, "sudo ip link set dev eth0 mtu 9000"},
		{files{"no send stamps": "yes"}, "timestamps", Note, "does not stamp departures"},
	})
}

// finding is what a check must say, in its detail or its fix, of the tuned host with some changes.
type finding struct {
	changes files
	name    string
	status  Status
	want    string
}

func expectFindings(t *testing.T, findings []finding) {
	t.Helper()
	for _, c := range findings {
		checks, _ := host(c.changes).Examine(nil)
		var got Check
		for _, check := range checks {
			if check.Name == c.name {
				got = check
			}
		}
		if got.Status != c.status || !strings.Contains(got.Detail+"\n"+got.Fix+"\n", c.want) {
			t.Errorf("%v:\n got %+v\nwant %s with %q", c.changes, got, c.status, c.want)
		}
		if out, err := exec.Command("sh", "-n", "-c", got.Fix).CombinedOutput(); err != nil {
			t.Errorf("%q is not a command: %s", got.Fix, out)
		}
	}
}

func TestWhatCannotBeReadIsNoProblem(t *testing.T) {
	h := Host{Files: fstest.MapFS{}, Stamps: func(string) (Stamps, error) { return Stamps{}, errors.ErrUnsupported }}
	checks, err := h.Examine(nil)
	for _, c := range checks {
		if c.Status == Problem || c.Detail == "" {
			t.Errorf("%+v", c)
		}
	}
	if _, errNamed := host(nil).Examine([]string{"../eth0"}); err != nil || errNamed == nil || !strings.Contains(errNamed.Error(), "has eth0, lo") {
		t.Errorf("errors %v and %v", err, errNamed)
	}
}

func TestDriverStamps(t *testing.T) {
	if stamps, err := DriverStamps("lo"); err != nil || stamps != (Stamps{SoftwareSend: true}) {
		t.Errorf("loopback: %+v, %v", stamps, err)
	}
}
