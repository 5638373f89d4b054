package serve

import (
	"io/fs"
	"math"
	"os"
	"path"
	"runtime/debug"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/arena"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// programMemory is the program's own pages, which Go's limit on its heap does not count.
	programMemory = 32 * units.MiB
	// workerMemory covers the workers' packet buffers and Go's own.
	workerMemory = 32 * units.MiB
)

// maxMemory is the most that the process is to take, or zero for no limit.
func maxMemory(s conf.Serve) units.Bytes {
	if s.MaxMemory != nil {
		return *s.MaxMemory
	}
	var host unix.Sysinfo_t
	if unix.Sysinfo(&host) != nil {
		return 0
	}
	ram := units.Bytes(host.Totalram) * units.Bytes(host.Unit)
	return max(min(ram, cgroupLimit(os.DirFS("/")))/2, 128*units.MB)
}

// sessionBudget is the part of that for sessions. An eighth is left for garbage
// that waits for the collector, and for the records of packets in flight.
func sessionBudget(process units.Bytes) units.Bytes {
	return max(process-programMemory-workerMemory, 0) / 8 * 7
}

// limitHeap has garbage collected before it takes the process past its limit.
func limitHeap(s conf.Serve) {
	limit := int64(math.MaxInt64)
	if process := maxMemory(s); process > 0 {
		limit = int64(process - programMemory)
	}
	// Huge pages are kept once used, so they may take only half of the spare eighth.
	limit -= arena.Allow(limit / 16)
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit)
	}
}

// cgroupLimit returns the lowest memory limit of this process's control group and those above it.
func cgroupLimit(root fs.FS) units.Bytes {
	lowest := units.Bytes(math.MaxInt64)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // without it there is no limit to find
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		name, known := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Clean("/" + group); known; group, known = path.Dir(group), group != "/" {
			text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", controller, group, name))
			if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
				lowest = min(lowest, units.Bytes(limit))
			}
		}
	}
	return lowest
}
