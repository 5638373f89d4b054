//go:build vm

package vmtest

import (
	"slices"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

type check struct{ Name, Device, For, Status, Detail, Fix string }

func (l lab) doctor(args ...string) []check {
	l.Helper()
	var result struct{ Checks []check }
	l.inGuest(append([]string{"doctor", "--json"}, args...)...).JSON(&result)
	return result.Checks
}

func (l lab) find(checks []check, name, device string) check {
	l.Helper()
	at := slices.IndexFunc(checks, func(c check) bool { return c.Name == name && c.Device == device })
	if at < 0 {
		l.Fatalf("doctor did not check %s %s: %+v", device, name, checks)
	}
	return checks[at]
}

// followDoctor runs the fixes that doctor prints for DPDK, after which it must find no problem.
func (l lab) followDoctor(args ...string) {
	l.Helper()
	problems := func() []check {
		return slices.DeleteFunc(l.doctor(args...), func(c check) bool { return c.For != "dpdk" || c.Status != "problem" })
	}
	found := problems()
	if len(found) == 0 {
		return
	}
	for _, c := range found {
		if strings.Contains(c.Fix, login.address) {
			l.Fatalf("doctor gives away the port that ssh uses: %+v", c)
		}
		l.Logf("%s %s: %s", c.Device, c.Name, c.Fix)
		l.shell(c.Fix)
	}
	if left := problems(); len(left) > 0 {
		l.Fatalf("the fixes left %+v", left)
	}
}

func TestDoctorsFixesHandEverySpareNICToDPDK(t *testing.T) {
	l := boot(t, "iommu")
	// An earlier test may have taken it.
	folder := "/sys/bus/pci/devices/" + e1000e.address + "/net"
	l.shell("[ -d " + folder + " ] || { dpdk-devbind.py --bind=e1000e " + e1000e.address + "; udevadm settle; }")
	oldName := strings.TrimSpace(l.shell("ls " + folder))
	if c := l.find(l.doctor(oldName), "driver", e1000e.address); c.Status != "problem" {
		t.Errorf("a NIC on the kernel's driver: %+v", c)
	}

	l.followDoctor()
	checks := l.doctor()
	for _, n := range nics {
		if c := l.find(checks, "driver", n.address); c.Status != "ok" || !strings.Contains(c.Detail, "vfio-pci") {
			t.Errorf("%s: %+v", n.model, c)
		}
	}
	if c := l.find(checks, "driver", login.address); c.Status != "note" || c.Fix != "" {
		t.Errorf("the port that ssh uses: %+v", c)
	}
	release := "DPDK " + strings.TrimSpace(testbed.Run(t, "pkg-config", "--modversion", "libdpdk").Expect(0).Stdout)
	l.inGuest("--version").Expect(0, release)
	if c := l.find(checks, "build", ""); !strings.Contains(c.Detail, release) {
		t.Errorf("want %s: %+v", release, c)
	}
	for _, name := range []string{oldName, e1000e.address} {
		if c := l.find(l.doctor(name), "driver", e1000e.address); c.Status != "ok" {
			t.Errorf("as %s: %+v", name, c)
		}
	}
}
