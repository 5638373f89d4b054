package doctor

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// wantedBuffer is what the socket back end asks for.
const wantedBuffer = 32 * units.MiB

// Stamps says where a driver can stamp packets.
type Stamps struct{ SoftwareSend, HardwareReceive bool }

// DriverStamps asks the running kernel.
func DriverStamps(name string) (Stamps, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return Stamps{}, err
	}
	defer unix.Close(fd)
	info, err := unix.IoctlGetEthtoolTsInfo(fd, name)
	if err != nil {
		return Stamps{}, err
	}
	return Stamps{
		SoftwareSend:    info.So_timestamping&unix.SOF_TIMESTAMPING_TX_SOFTWARE != 0,
		HardwareReceive: info.So_timestamping&unix.SOF_TIMESTAMPING_RX_HARDWARE != 0,
	}, nil
}

func (h Host) capable(capability int) bool {
	set, _ := strconv.ParseUint(h.word("proc/self/status", "CapEff"), 16, 64)
	return set&(1<<capability) != 0
}

func (h Host) privileges() Check {
	c := Check{Name: "privileges", For: ForBridges}
	if h.capable(unix.CAP_NET_RAW) && h.capable(unix.CAP_NET_ADMIN) && h.capable(unix.CAP_SYS_NICE) {
		return c.ok("packet sockets and real-time priority are allowed")
	}
	return c.note("this user may not use packet sockets at real-time priority; run those commands under sudo, or allow all who can run this binary").
		suggest("sudo setcap cap_net_raw,cap_net_admin,cap_sys_nice+ep " + report.ShellWord(h.Program))
}

func (h Host) socketBuffers() Check {
	c := Check{Name: "socket buffers", For: ForSockets}
	var settings []string
	least := wantedBuffer
	for _, name := range []string{"rmem_max", "wmem_max"} {
		limit := units.Bytes(h.number("proc/sys/net/core/" + name))
		if limit < 0 {
			return c.note("unknown: the limits cannot be seen from this network namespace")
		}
		if limit < wantedBuffer {
			least, settings = min(least, limit), append(settings, fmt.Sprintf("net.core.%s=%d", name, wantedBuffer))
		}
	}
	fix := "sudo sysctl -w " + strings.Join(settings, " ")
	switch {
	case len(settings) == 0:
		return c.ok("the limits allow the %v that byteclock asks for", wantedBuffer)
	case h.capable(unix.CAP_NET_ADMIN):
		return c.note("limited to %v for other users; this one may exceed that", least).suggest(fix)
	}
	return c.problem(fix, "limited to %v, which at 10 Gb/s overflows in a pause of %.2g ms", least, (10*units.Gbps).Nanos(least)/1e6)
}

func interfaceFile(name, file string) string { return "sys/class/net/" + name + "/" + file }

func (h Host) linkState(name string) Check {
	c := Check{Name: "link", Device: name, For: ForSockets}
	flags, _ := strconv.ParseUint(h.read(interfaceFile(name, "flags")), 0, 32)
	switch megabits := h.number(interfaceFile(name, "speed")); {
	case flags&unix.IFF_UP == 0:
		return c.problem("sudo ip link set dev "+report.ShellWord(name)+" up", "down")
	case h.number(interfaceFile(name, "carrier")) == 0:
		return c.note("no carrier; check the cable and the switch port")
	case megabits > 0:
		return c.ok("up at %v (wire)", units.Rate(megabits)*units.Mbps)
	}
	return c.ok("up; the driver gives no speed")
}

func (h Host) mtu(name string) Check {
	c := Check{Name: "MTU", Device: name, For: ForSockets}
	mtu := h.number(interfaceFile(name, "mtu"))
	if mtu < packet.MaxMTU && h.number(interfaceFile(name, "speed")) >= 10_000 {
		// Only a note: raising the MTU at one end alone would break the link.
		return c.note("%d; if every device on the link takes jumbo frames, they need a sixth of the packets", mtu).
			suggest(fmt.Sprintf("sudo ip link set dev %s mtu %d", report.ShellWord(name), packet.MaxMTU))
	}
	return c.ok("%d", mtu)
}

func (h Host) timestamps(name string) Check {
	c := Check{Name: "timestamps", Device: name, For: ForSockets}
	switch stamps, err := h.Stamps(name); {
	case err != nil:
		return c.note("unknown: %v", err)
	case !stamps.SoftwareSend:
		return c.note("the kernel stamps arrivals, but the driver does not stamp departures, so estimates are coarser")
	case stamps.HardwareReceive:
		return c.ok("the kernel stamps arrivals and departures; the NIC also has a clock of its own")
	}
	return c.ok("the kernel stamps arrivals and departures; the NIC does not")
}
