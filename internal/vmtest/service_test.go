//go:build vm

package vmtest

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

const serviceLog = "journalctl --sync; journalctl -o cat _SYSTEMD_INVOCATION_ID=$(systemctl show -P InvocationID byteclock)"

// startService runs the packaged unit, with an empty root, until the test ends.
// It returns what the service logged as it started.
func (l lab) startService() string {
	l.Helper()
	l.Cleanup(func() {
		if l.Failed() {
			l.Log(l.shell("journalctl -u byteclock -n 40"))
		}
		l.shell("systemctl stop byteclock")
	})
	return l.shell(`find /var/lib/byteclock -mindepth 1 -delete; systemctl daemon-reload; systemctl restart byteclock
		until { ` + serviceLog + `; } | grep -q listening; do systemctl is-active -q byteclock; sleep 0.5; done; ` + serviceLog)
}

func TestServiceTakesAnUploadWithLittleLoss(t *testing.T) {
	l := boot(t, "iommu")
	l.shell("sysctl -w net.core.rmem_max=212992 net.core.wmem_max=212992") // Linux's default
	if log := l.startService(); strings.Contains(log, `"warn"`) {
		t.Errorf("the service warns:\n%s", log)
	}
	sockets := l.shell("ss -Huanm sport = :7447")
	buffers := regexp.MustCompile(`[rt]b(\d+)`).FindAllStringSubmatch(sockets, -1)
	for _, buffer := range buffers {
		if size, _ := strconv.Atoi(buffer[1]); size < 32<<20 {
			t.Errorf("a socket buffer has %d bytes", size)
		}
	}
	if len(buffers) == 0 {
		t.Errorf("no socket in %q", sockets)
	}

	folder := filepath.Dir(l.save("file", randomBytes(20_000_000)))
	if err := os.Chmod(folder, os.ModeSetgid|0o775); err != nil {
		t.Fatal(err)
	}
	var got struct {
		Sent int `json:"packets_sent"`
		Lost int `json:"packets_lost"`
	}
	l.atPeer(l.binary, "cp", "-r", "--json", "--key-file", l.peerKey(), folder, login.ip(4, guestEnd)+":shared").JSON(&got)
	t.Logf("the upload lost %d of %d packets", got.Lost, got.Sent)
	if got.Lost*100 >= got.Sent {
		t.Error("that is 1% or more")
	}
	sum := strings.Fields(testbed.Run(t, "cksum", filepath.Join(folder, "file")).Expect(0).Stdout)[:2]
	if got, want := l.shell("cd /var/lib/byteclock/shared; stat -c %a .; cksum <file"), "2775\n"+strings.Join(sum, " ")+"\n"; got != want {
		t.Errorf("the folder's mode and the file's sum are %q, want %q", got, want)
	}
}

func TestServiceWarnsWithoutItsSocketBuffers(t *testing.T) {
	l := boot(t, "iommu")
	// As in a container, where the unit cannot raise the limits.
	l.addDropIn("[Service]\nExecStartPre=\n")
	l.shell("sysctl -w net.core.rmem_max=212992 net.core.wmem_max=212992")
	if log := l.startService(); !regexp.MustCompile(`"warn".*net.core.rmem_max`).MatchString(log) {
		t.Errorf("no warning in:\n%s", log)
	}
}

func (l lab) addDropIn(text string) {
	l.Helper()
	const folder = "/etc/systemd/system/byteclock.service.d"
	l.Cleanup(func() { l.shell("rm -r " + folder) })
	l.feed([]byte(text), "mkdir -p "+folder+"; cat >"+folder+"/override.conf")
}

func TestServiceRunsOnDPDKWithTheManualsDropIn(t *testing.T) {
	l := boot(t, "iommu")
	l.followDoctor()
	s := setting{nic: virtio, mtu: 1500, family: 4}
	l.plugIn(s)
	page := l.shell("cat /usr/share/doc/byteclock/docs/installing.md")
	dropIn := regexp.MustCompile("(?s)```ini\n(.*?)```").FindStringSubmatch(page)
	if dropIn == nil {
		t.Fatal("the manual has no drop-in")
	}
	l.addDropIn(strings.NewReplacer("0000:3b:00.0", s.address, "192.0.2.2", s.guest(), "0,6,7", "0,2,3").Replace(dropIn[1]))
	if log := l.startService(); !strings.Contains(log, `"io":"dpdk"`) {
		t.Fatalf("the service is not on DPDK:\n%s", log)
	}
	if user := l.shell("ps -o user:20= -p $(systemctl show -P MainPID byteclock)"); user != "byteclock\n" {
		t.Errorf("it runs as %q", user)
	}
	l.awaitPing(s.guest())
	l.copyThereAndBack(s.guest(), l.peerKey())
}
