package doctor

import (
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/byteclock/byteclock/internal/pci"
)

const cpuFolder = "sys/devices/system/cpu/"

func (h Host) cpuHas(flag string) bool {
	return slices.Contains(h.field("proc/cpuinfo", "flags"), flag)
}

func (h Host) invariantTSC() Check {
	c := Check{Name: "invariant TSC", For: ForDPDK}
	switch {
	case h.field("proc/cpuinfo", "CPU architecture") != nil:
		return c.ok("Arm's generic timer has a fixed rate")
	case h.field("proc/cpuinfo", "flags") == nil:
		return c.note("unknown: /proc/cpuinfo lists no flags")
	case h.cpuHas("constant_tsc") && h.cpuHas("nonstop_tsc"):
		return c.ok("it keeps its rate at every clock speed and in sleep")
	case h.cpuHas("hypervisor"):
		return c.note("the hypervisor does not promise one, so gaps may be off; in QEMU, start the guest with -cpu host,+invtsc")
	case h.cpuHas("constant_tsc"):
		return c.problem(h.bootWith("tsc", "processor.max_cstate=1 intel_idle.max_cstate=1"), "the TSC stops in deep sleep")
	}
	return c.note("this processor's TSC follows its clock speed, so use the socket back end")
}

func (h Host) clockSource() Check {
	const folder = "sys/devices/system/clocksource/clocksource0/"
	c := Check{Name: "clock source", For: ForAll}
	switch current := h.read(folder + "current_clocksource"); {
	case current == "":
		return c.note("unknown: /%s cannot be read", folder)
	case !slices.Contains([]string{"hpet", "acpi_pm", "jiffies", "refined-jiffies", "xen"}, current):
		return c.ok("%s", current)
	case slices.Contains(strings.Fields(h.read(folder+"available_clocksource")), "tsc"):
		return c.problem("echo tsc | sudo tee /"+folder+"current_clocksource", "%s is slow to read, which blurs gaps and stamps", current)
	default:
		return c.note("%s is slow to read, and the kernel offers no TSC", current)
	}
}

func (h Host) governor() Check {
	const pattern = cpuFolder + "cpu*/cpufreq/scaling_governor"
	c := Check{Name: "CPU governor", For: ForAll}
	paths, _ := fs.Glob(h.Files, pattern)
	if len(paths) == 0 {
		return c.ok("the kernel does not vary the clock speed")
	}
	for _, path := range paths {
		if governor := h.read(path); governor != "performance" {
			return c.problem("echo performance | sudo tee /"+pattern, "%s slows cores between bursts", governor)
		}
	}
	return c.ok("performance")
}

func (h Host) cipher() Check {
	c := Check{Name: "cipher", For: ForAll}
	switch {
	case h.Vector:
		return c.ok("libipsec-mb's AES-GCM")
	case h.VectorFits:
		return c.note("Go's AES-GCM; libipsec-mb's is two to three times as fast on this processor (without AVX-512, from its release 1.5)").suggest("sudo apt-get install libipsec-mb-dev")
	}
	return c.ok("Go's AES-GCM")
}

func (h Host) isolatedCores(nics []pci.NIC) Check {
	c := Check{Name: "isolated cores", For: ForDPDK}
	// The two packet loops, a worker and the system each need a core.
	const loops, needed = 2, 4
	cores, near := h.physicalCores(cpuFolder+"online"), h.coresNear(nics)
	if len(near) <= loops {
		near = cores
	}
	isolated, listed := h.physicalCores(cpuFolder+"isolated"), h.read(cpuFolder+"isolated")
	usable := slices.DeleteFunc(slices.Clone(isolated), func(core string) bool { return !slices.Contains(near, core) })
	switch {
	case len(usable) >= loops:
		return c.ok("%s; the packet loops take them", listed)
	case len(usable) < len(isolated) && len(near) >= loops:
		return c.note("%s, but the packet loops do best with two of the NIC's NUMA node, such as %s", listed, strings.Join(near[len(near)-loops:], ","))
	case len(isolated) > 0:
		return c.note("%s, which is one core; both packet loops can share it, with --lcores 1", listed)
	case len(cores) < needed:
		return c.note("none, and %d cores are too few to spare any; expect gaps to be spoiled now and then", len(cores))
	}
	spare := strings.Join(near[len(near)-loops:], ",")
	return c.problem(h.bootWith("cores", fmt.Sprintf("isolcpus=%[1]s nohz_full=%[1]s rcu_nocbs=%[1]s", spare)),
		"none, so other work interrupts the packet loops")
}

// coresNear returns the cores on the NUMA node of the first NIC that DPDK may have.
func (h Host) coresNear(nics []pci.NIC) []string {
	for _, nic := range nics {
		if nic.UsedInterface(h.Files) == "" {
			return h.physicalCores(fmt.Sprintf("sys/devices/system/node/node%d/cpulist", nic.Node))
		}
	}
	return nil
}

// physicalCores reads a list of CPUs, and returns each core as the list of its hardware threads.
func (h Host) physicalCores(file string) (cores []string) {
	for span := range strings.SplitSeq(h.read(file), ",") {
		from, to, isRange := strings.Cut(span, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.Atoi(from)
		last, errLast := strconv.Atoi(to)
		for cpu := first; cpu <= last && errFirst == nil && errLast == nil; cpu++ {
			threads := h.read(fmt.Sprintf("%scpu%d/topology/thread_siblings_list", cpuFolder, cpu))
			if threads == "" {
				threads = strconv.Itoa(cpu)
			}
			if !slices.Contains(cores, threads) {
				cores = append(cores, threads)
			}
		}
	}
	return cores
}
