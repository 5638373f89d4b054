// Package ealargs reads a user's EAL arguments and adds what they left out. It does
// no I/O.
package ealargs

import (
	"errors"
	"slices"
	"strings"
	"unicode"
)

// Args is an EAL command line, without the program's name.
type Args []string

// Split cuts text into arguments at spaces outside quotes.
func Split(text string) (Args, error) {
	var (
		args  Args
		word  strings.Builder
		quote rune
	)
	for _, r := range text + " " {
		switch {
		case r == 0:
			return nil, errors.New("the EAL arguments hold a NUL")
		case r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote = r
		case quote != 0 || !unicode.IsSpace(r):
			word.WriteRune(r)
		case word.Len() > 0:
			args = append(args, word.String())
			word.Reset()
		}
	}
	if quote != 0 {
		return nil, errors.New("the EAL arguments have a quote that is never closed")
	}
	// One spelling leaves less to look for.
	for i := 0; i < len(args); i++ {
		if device, found := strings.CutPrefix(args[i], "--vdev="); found {
			args = slices.Replace(args, i, i+1, "--vdev", device)
		}
	}
	return args, nil
}

// Has reports whether any of the options is given, with or without a value.
func (a Args) Has(options ...string) bool {
	return slices.ContainsFunc(a, func(arg string) bool {
		return slices.ContainsFunc(options, func(option string) bool {
			short := len(option) == 2
			return arg == option || strings.HasPrefix(arg, option+"=") || short && strings.HasPrefix(arg, option)
		})
	})
}

// NamesCores reports whether the user chose EAL's cores.
func (a Args) NamesCores() bool { return a.Has("-l", "-c", "--lcores") }

// Virtual reports whether the user wants only virtual devices.
func (a Args) Virtual() bool {
	return a.Has("--no-pci") || a.Has("--vdev") && !a.Has("-a", "--allow", "-b", "--block")
}

// Allowed returns the addresses of the PCI devices that the user named.
func (a Args) Allowed() (addresses []string) {
	for i, arg := range a {
		value, found := strings.CutPrefix(arg, "--allow=")
		if !found {
			value, found = strings.CutPrefix(arg, "-a")
		}
		if (arg == "-a" || arg == "--allow") && i+1 < len(a) {
			value, found = a[i+1], true
		}
		if address, _, _ := strings.Cut(value, ","); found && address != "" {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// Devices returns the virtual devices.
func (a Args) Devices() []Device {
	var devices []Device
	for i := 1; i < len(a); i++ {
		if a[i-1] == "--vdev" {
			devices = append(devices, Device(a[i]))
		}
	}
	return devices
}

// Complete returns the arguments with defaults that let virtual devices run
// without root or hugepages, several processes to a host, and that keep DPDK
// off the NICs that the host is using.
func (a Args) Complete(host Host, mtu int) (Args, error) {
	virtual := a.Virtual()
	noHuge := a.Has("--no-huge") || virtual && !host.Hugepages && !a.Has("--in-memory", "--huge-dir", "--socket-mem")
	host.Hugepages = !noHuge
	a = slices.Clone(a)
	for i := 1; i < len(a); i++ {
		if a[i-1] == "--vdev" {
			device, err := Device(a[i]).Complete(host, mtu)
			if err != nil {
				return nil, err
			}
			a[i] = string(device)
		}
	}
	var added Args
	add := func(when bool, args ...string) {
		if when && !a.Has(args[0]) {
			added = append(added, args...)
		}
	}
	add(virtual, "--no-pci")
	add(noHuge, "--no-huge")
	add(noHuge, "-m", "512")
	add(slices.ContainsFunc(a.Devices(), Device.ZeroCopy), "--single-file-segments")
	if !a.Has("--file-prefix", "--proc-type", "--in-memory") {
		add(noHuge, "--no-shconf")
		add(!noHuge && !a.Has("--legacy-mem", "--no-shconf", "--huge-unlink", "--huge-dir"), "--in-memory")
		add(!a.Has("--telemetry"), "--no-telemetry")
	}
	if !virtual && !a.Has("-a", "--allow") {
		for _, address := range host.OffLimits {
			added = append(added, "-b", address)
		}
	}
	return append(added, a...), nil
}
