package kernel

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const maxCPUs = 1024

// AllowedCPUs lists the CPUs on which the kernel runs this process.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(os.Getpid(), &set) // which leaves the set empty
	for cpu := range maxCPUs {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// IsolatedCPUs lists the CPUs of isolcpus that are meant for this process. No
// process runs on them by default. But one that was confined, as by taskset,
// gets only those within its bounds.
func IsolatedCPUs() []int {
	isolated, allowed := readCPUs("cpu/isolated"), AllowedCPUs()
	confined := slices.ContainsFunc(readCPUs("cpu/online"), func(cpu int) bool {
		return !slices.Contains(allowed, cpu) && !slices.Contains(isolated, cpu)
	})
	return slices.DeleteFunc(isolated, func(cpu int) bool { return confined && !slices.Contains(allowed, cpu) })
}

// NodeCPUs lists the CPUs of a NUMA node.
func NodeCPUs(node int) []int { return readCPUs(fmt.Sprintf("node/node%d/cpulist", node)) }

// readCPUs reads a list such as "2,4-7".
func readCPUs(name string) (cpus []int) {
	text, _ := os.ReadFile("/sys/devices/system/" + name)
	for span := range strings.SplitSeq(string(text), ",") {
		var first, last int
		n, _ := fmt.Sscanf(span, "%d-%d", &first, &last)
		for cpu := first; n > 0 && cpu <= max(first, last); cpu++ {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}
