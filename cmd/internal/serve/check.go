package serve

import (
	"fmt"
	"io"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// checkResult lists what each key may do.
type checkResult struct {
	Keys []checkedKey `json:"keys"`
	// MaxMemory is zero for no limit.
	MaxMemory units.Bytes `json:"max_memory_bytes"`
	Warnings  []string    `json:"warnings"`
}

type checkedKey struct {
	Name    string     `json:"name"`
	Root    string     `json:"root"`
	Read    bool       `json:"read"`
	Write   bool       `json:"write"`
	Delete  bool       `json:"delete"`
	Umask   string     `json:"umask"`
	Tunnels []string   `json:"tunnels"`
	MaxRate units.Rate `json:"max_rate_bps"`
}

func newCheckResult(s setup) checkResult {
	r := checkResult{MaxMemory: maxMemory(s.Serve), Warnings: s.warnings}
	for _, a := range s.policy.Accounts {
		r.Keys = append(r.Keys, checkedKey{a.Key.Name, a.Root, a.Read, a.Write, a.Delete, fmt.Sprintf("%03o", uint32(a.Umask)), a.Tunnels, a.MaxRate})
	}
	return r
}

func (r checkResult) Text(w io.Writer) {
	fmt.Fprintln(w, "The configuration is valid.")
	for _, key := range r.Keys {
		rights := "measure"
		if key.Read {
			rights += ", read " + key.Root
		}
		if key.Write {
			rights += ", write " + key.Root
		}
		if key.Write && key.Umask != "000" {
			rights += " with umask " + key.Umask
		}
		if key.Delete {
			rights += ", delete"
		}
		for _, target := range key.Tunnels {
			rights += ", tunnel to " + target
		}
		if key.MaxRate > 0 {
			rights += fmt.Sprintf(", at up to %s wire", key.MaxRate)
		}
		fmt.Fprintf(w, "  %s\n", report.Clean(key.Name+": "+rights))
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(w, "Warning: %s.\n", report.Clean(warning))
	}
}
