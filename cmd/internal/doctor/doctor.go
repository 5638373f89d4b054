// Package doctor is the doctor command. It finds what limits byteclock on a
// host, and the command that mends each thing. It only reads, and needs no privileges.
package doctor

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"
)

// Status says how a check came out.
type Status string

// Statuses. A Note is a limit that cannot be mended, or need not be.
const (
	OK      Status = "ok"
	Note    Status = "note"
	Problem Status = "problem"
)

// What a check matters for.
const (
	ForAll     = "all"
	ForSockets = "sockets"
	ForDPDK    = "dpdk"
	ForBridges = "bridges"
)

// Check is one finding.
type Check struct {
	Name string `json:"name"`
	// Device is the interface or PCI address, if the check is about one.
	Device string `json:"device,omitempty"`
	For    string `json:"for"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	// Fix is a shell command. Every Problem has one.
	Fix string `json:"fix,omitempty"`
}

// Host is what is examined.
type Host struct {
	// Files is the root of the file system, for proc, sys and etc.
	Files fs.FS
	// Stamps asks an interface's driver how it can stamp packets.
	Stamps func(name string) (Stamps, error)
	// Program is the path of this binary.
	Program string
	// DPDK is the release that the binary has, or empty.
	DPDK string
	// VectorFits says that this build and processor could use libipsec-mb, and Vector that they do.
	VectorFits, Vector bool
}

// Examine runs every check. It looks at the named interfaces and PCI addresses
// or, without names, at all that have hardware behind them.
func (h Host) Examine(names []string) ([]Check, error) {
	interfaces, nics, err := h.choose(names)
	if err != nil {
		return nil, err
	}
	checks := []Check{h.socketBuffers(), h.privileges(), h.clockSource(), h.governor(), h.cipher()}
	for _, name := range interfaces {
		checks = append(checks, h.linkState(name), h.mtu(name), h.timestamps(name))
	}
	checks = append(checks, h.build(), h.invariantTSC(), h.isolatedCores(nics), h.hugepages(), h.lockedMemory(), h.iommu())
	return append(checks, h.checkNICs(nics)...), nil
}

func (c Check) ok(format string, args ...any) Check   { return c.with(OK, format, args) }
func (c Check) note(format string, args ...any) Check { return c.with(Note, format, args) }

// problem takes the fix first, so that none can be without.
func (c Check) problem(fix, format string, args ...any) Check {
	return c.with(Problem, format, args).suggest(fix)
}

func (c Check) suggest(fix string) Check {
	c.Fix = fix
	return c
}

func (c Check) with(status Status, format string, args []any) Check {
	c.Status, c.Detail = status, fmt.Sprintf(format, args...)
	return c
}

// read returns a file's text, or "" if it cannot be read.
func (h Host) read(path string) string {
	data, _ := fs.ReadFile(h.Files, path)
	return strings.TrimSpace(string(data))
}

// number returns the number in a file, or -1.
func (h Host) number(path string) int64 {
	n, err := strconv.ParseInt(h.read(path), 10, 64)
	if err != nil {
		return -1
	}
	return n
}

func (h Host) exists(path string) bool {
	_, err := fs.Stat(h.Files, path)
	return err == nil
}

func (h Host) list(folder string) (names []string) {
	entries, _ := fs.ReadDir(h.Files, strings.TrimSuffix(folder, "/"))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// field returns the words that follow a key at the start of a line, as in
// /proc/cpuinfo's "flags : fpu vme" or a uevent's "DRIVER=ice".
func (h Host) field(path, key string) []string {
	for line := range strings.Lines(h.read(path)) {
		if rest, found := strings.CutPrefix(line, key); found && strings.IndexAny(rest, " \t:=") == 0 {
			return strings.Fields(strings.TrimLeft(rest, " \t:="))
		}
	}
	return nil
}

// word returns the first word of a field, or "".
func (h Host) word(path, key string) string { return append(h.field(path, key), "")[0] }

// install returns the command that installs a package, given its names on Debian and on Fedora.
func (h Host) install(debian, fedora string) string {
	if h.exists("usr/bin/dnf") {
		return "sudo dnf install " + fedora
	}
	return "sudo apt install " + debian
}

// bootWith returns the command that adds kernel arguments, for the next boot.
func (h Host) bootWith(topic, arguments string) string {
	if h.exists("usr/sbin/grubby") {
		return fmt.Sprintf("sudo grubby --update-kernel=ALL --args='%s'  # then reboot", arguments)
	}
	return fmt.Sprintf(`sudo mkdir -p /etc/default/grub.d && echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX %s"' | `+
		"sudo tee /etc/default/grub.d/byteclock-%s.cfg && sudo update-grub  # then reboot", arguments, topic)
}
