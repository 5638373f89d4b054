package cli

import (
	"cmp"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"strings"
)

// Release is set by scripts/package, through the linker.
var Release string

// BackEnds lists what --io can open. A back end behind a build tag appends itself from init.
var BackEnds = []string{"udp"}

type versionResult struct {
	Version  string   `json:"version"`
	Commit   string   `json:"commit"`
	BackEnds []string `json:"back_ends"`
	DPDK     string   `json:"dpdk,omitempty"`
	Go       string   `json:"go"`
}

func buildVersion() versionResult {
	build := map[string]string{}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, entry := range info.Settings {
			build[entry.Key] = entry.Value
		}
	}
	commit := fmt.Sprintf("%.12s", cmp.Or(build["vcs.revision"], "unknown"))
	if build["vcs.modified"] == "true" {
		commit += "-modified"
	}
	return versionResult{cmp.Or(Release, "development"), commit, BackEnds, DPDKRelease, runtime.Version()}
}

func (v versionResult) short() string { return fmt.Sprintf("%s, commit %s", v.Version, v.Commit) }

func (v versionResult) Text(w io.Writer) {
	fmt.Fprintf(w, "byteclock %s\nback ends: %s\nbuilt with %s for %s\n", v.short(), strings.Join(v.BackEnds, ", "), v.Go, runtime.GOARCH)
	if v.DPDK != "" {
		fmt.Fprintf(w, "DPDK %s\n", v.DPDK)
	}
}
