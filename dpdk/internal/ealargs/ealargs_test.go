package ealargs

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/dpdk/internal/kernel"
)

func TestSplit(t *testing.T) {
	got, err := Split(" -l\u00a00-1\n--vdev='net_pcap0,tx_pcap=my file' ")
	if want := (Args{"-l", "0-1", "--vdev", "net_pcap0,tx_pcap=my file"}); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Split(`--vdev "net_ring0`); err == nil {
		t.Error("an open quote is accepted")
	}
}

func TestComplete(t *testing.T) {
	host := Host{
		CanLock: func(int) bool { return true },
		Interface: func(name string) (kernel.Interface, error) {
			if name == "gone" {
				return kernel.Interface{}, errors.New("no such interface")
			}
			return kernel.Interface{MTU: 9000, Veth: name == "veth"}, nil
		},
	}
	const virtual = "--no-pci --no-huge -m 512 --no-shconf --no-telemetry "
	for given, want := range map[string]string{
		"-a 3b:00.0":                                  "--in-memory --no-telemetry -a 3b:00.0",
		"-a 3b:00.0 --file-prefix mine":               "-a 3b:00.0 --file-prefix mine",
		"--no-huge -m64 --vdev net_ring0":             "--no-pci --no-shconf --no-telemetry --no-huge -m64 --vdev net_ring0",
		"--vdev net_memif0":                           virtual + "--vdev net_memif0,bsize=9152",
		"--vdev net_memif0,bsize=16384":               virtual + "--vdev net_memif0,bsize=16384,rsize=8",
		"--vdev net_memif0,zero-copy=yes":             "--no-pci --no-huge -m 512 --single-file-segments --no-shconf --no-telemetry --vdev net_memif0,zero-copy=yes,bsize=9152",
		"--vdev net_memif0,zero-copy=yes,bsize=16384": "--no-pci --no-huge -m 512 --single-file-segments --no-shconf --no-telemetry --vdev net_memif0,zero-copy=yes,bsize=16384,rsize=8",
		"--vdev net_af_packet0,iface=eth":             virtual + "--vdev net_af_packet0,iface=eth,framesz=9216,blocksz=36864,framecnt=512",
		"--vdev net_af_packet0,iface=veth":            virtual + "--vdev net_af_packet0,iface=veth,framesz=61440,blocksz=61440",
		"--vdev net_af_packet0,iface=gone":            "no such interface",
		"--vdev net_af_packet0":                       `"net_af_packet0" names no interface; add iface=NAME`,
	} {
		args, err := Args(strings.Fields(given)).Complete(host, 0)
		got := strings.Join(args, " ")
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s:\n got %s\nwant %s", given, got, want)
		}
	}
}

func TestNICsInUseAreBlockedUnlessTheUserChooses(t *testing.T) {
	host := Host{Hugepages: true, OffLimits: []string{"0000:3b:00.0"}}
	for given, blocked := range map[string]bool{"": true, "-l 0-2 -b 5e:00.0": true, "-a 3b:00.0": false, "--allow=3b:00.1": false, "--vdev net_ring0": false} {
		args, _ := Args(strings.Fields(given)).Complete(host, 0)
		if strings.Contains(strings.Join(args, " "), "-b 0000:3b:00.0") != blocked {
			t.Errorf("%q became %q", given, args)
		}
	}
	if got := (Args{"-a", "1:0.0,tx_pp=500", "-a2:0.0", "--allow=3:0.0", "--allow", "4:0.0", "-a"}).Allowed(); !slices.Equal(got, []string{"1:0.0", "2:0.0", "3:0.0", "4:0.0"}) {
		t.Errorf("allowed: %q", got)
	}
}

func TestZeroCopyGivesWayWhereItNeedsHugepages(t *testing.T) {
	for given, kept := range map[string]bool{"": true, "--no-huge": false} {
		args, _ := Args(strings.Fields(given+" --vdev net_memif0,zero-copy=yes")).Complete(Host{Hugepages: true, ZeroCopyNeedsHugepages: true}, 0)
		if args.Devices()[0].ZeroCopy() != kept || args.Has("--single-file-segments") != kept {
			t.Errorf("%q became %q", given, args)
		}
	}
}
