package serve

import (
	"testing"
	"testing/fstest"
)

func TestLowestLimitOfTheControlGroupsCounts(t *testing.T) {
	for name, files := range map[string]map[string]string{
		"version 2": {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "max\n", "sys/fs/cgroup/a/memory.max": "1000\n", "sys/fs/cgroup/memory.max": "2000\n"},
		"version 1": {"proc/self/cgroup": "5:cpu:/x\n4:memory:/outside\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n"},
	} {
		root := fstest.MapFS{}
		for path, text := range files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := cgroupLimit(root); got != 1000 {
			t.Errorf("%s: %d", name, got)
		}
	}
}
