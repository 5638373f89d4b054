package pci

import (
	"slices"
	"testing"
	"testing/fstest"
)

func host(files map[string]string) fstest.MapFS {
	made := fstest.MapFS{}
	for name, text := range files {
		made[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return made
}

func TestVirtualFunctionsAreKnownOnHostsAndInGuests(t *testing.T) {
	files := host(map[string]string{
		devices + "0000:3b:00.0/vendor": "0x15b3\n", devices + "0000:3b:00.0/device": "0x1017\n",
		devices + "0000:3b:00.2/physfn/vendor": "0x15b3\n",
		devices + "0000:00:05.0/vendor":        "0x15b3\n", devices + "0000:00:05.0/device": "0x1018\n",
	})
	for address, want := range map[string]bool{"3B:00.0": false, "0000:3b:00.2": true, "00:05.0": true} {
		if nic, found := Find(files, address); !found || nic.VirtualFunction != want {
			t.Errorf("%s: %+v", address, nic)
		}
	}
	if _, found := Find(files, ""); found {
		t.Error("an empty address is found")
	}
}

func TestAnInterfaceIsInUseByARouteOrAnUpperDevice(t *testing.T) {
	files := host(map[string]string{
		"proc/net/route":               "Iface\tDestination\neth0\t00000000\n",
		"proc/net/ipv6_route":          "20010db8 40 eth1\nfe800000 40 eth3\nff000000 08 eth3\n",
		"sys/class/net/eth2/upper_br0": "",
		devices + "0000:00:03.0/class": "0x020000\n", devices + "0000:00:03.0/virtio0/net/eth1/mtu": "",
		devices + "0000:00:04.0/class": "0x010000\n",
	})
	for name, want := range map[string]bool{"eth0": true, "eth1": true, "eth2": true, "eth3": false, "eth": false} {
		if InUse(files, name) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
	if nics := NICs(files); len(nics) != 1 || !slices.Equal(nics[0].Interfaces, []string{"eth1"}) || nics[0].UsedInterface(files) != "eth1" {
		t.Errorf("%+v", nics)
	}
}
