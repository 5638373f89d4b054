package doctor

import (
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/byteclock/byteclock/internal/pci"
)

// choose turns the user's names into the interfaces and the NICs to examine.
func (h Host) choose(names []string) (interfaces []string, nics []pci.NIC, err error) {
	all, known := pci.NICs(h.Files), h.list("sys/class/net")
	if len(names) == 0 {
		return slices.DeleteFunc(known, func(name string) bool { return !h.exists(interfaceFile(name, "device")) }), all, nil
	}
	for _, name := range names {
		named, _ := pci.Find(h.Files, name)
		at := slices.IndexFunc(all, func(nic pci.NIC) bool {
			return nic.Address == named.Address || slices.Contains(nic.Interfaces, name)
		})
		switch {
		case slices.Contains(known, name):
			interfaces = append(interfaces, name)
		case at >= 0:
			interfaces = append(interfaces, all[at].Interfaces...)
		default:
			former := h.formerAddress(name, all)
			if at = slices.IndexFunc(all, func(nic pci.NIC) bool { return nic.Address == former && len(nic.Interfaces) == 0 }); at < 0 {
				return nil, nil, unknownName(name, known, all)
			}
		}
		if at >= 0 && !slices.ContainsFunc(nics, func(nic pci.NIC) bool { return nic.Address == all[at].Address }) {
			nics = append(nics, all[at])
		}
	}
	slices.Sort(interfaces)
	return slices.Compact(interfaces), nics, nil
}

func unknownName(name string, interfaces []string, nics []pci.NIC) error {
	var nameless []string
	for _, nic := range nics {
		if len(nic.Interfaces) == 0 {
			nameless = append(nameless, nic.Address)
		}
	}
	text := strings.Join(interfaces, ", ")
	if len(nameless) > 0 {
		text += "; a NIC that has left the kernel's driver goes by its PCI address: " + strings.Join(nameless, ", ")
	}
	return fmt.Errorf("no interface named %q; this host has %s", name, text)
}

// predictableName is the scheme of systemd.net-naming-scheme(7). After "en" comes
// o and the firmware's index, or p and the bus with s and the device, or s and
// the slot. P is the domain, f the function, and v a virtual function of that NIC.
var predictableName = regexp.MustCompile(
	`^en(?:o(?P<index>\d+)|(?:P(?P<domain>\d+))?(?:p(?P<bus>\d+))?s(?P<slot>\d+)(?:f(?P<function>\d+))?)(?:np\d+|d\d+)?(?:v(?P<vf>\d+))?$`)

// formerAddress works out from a name such as ens1f0 which NIC bore it, since
// the kernel forgets the name once the NIC is bound. It returns "" for eth0.
func (h Host) formerAddress(name string, nics []pci.NIC) (address string) {
	match := predictableName.FindStringSubmatch(name)
	if match == nil {
		return ""
	}
	part := func(name string) string { return match[predictableName.SubexpIndex(name)] }
	number := func(name string) int {
		n, _ := strconv.Atoi(part(name)) // a part that is left out is 0
		return n
	}
	switch {
	case part("index") != "":
		for _, nic := range slices.Backward(nics) {
			if folder := pciFolder + nic.Address; h.read(folder+"/acpi_index") == part("index") || h.read(folder+"/index") == part("index") {
				address = nic.Address
			}
		}
	case part("bus") != "":
		address = fmt.Sprintf("%04x:%02x:%02x.%d", number("domain"), number("bus"), number("slot"), number("function"))
	default:
		address = fmt.Sprintf("%s.%d", h.read("sys/bus/pci/slots/"+part("slot")+"/address"), number("function"))
	}
	if part("vf") != "" {
		target, _ := fs.ReadLink(h.Files, pciFolder+address+"/virtfn"+part("vf"))
		return path.Base(target)
	}
	return address
}
