package rig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/engine/gen"
)

func TestHeadersAsUsersWriteThem(t *testing.T) {
	for text, want := range map[string]string{
		"to 10.0.0.1":             "10.0.0.1 invalid IP",
		"to 10.0.0.1 - 10.0.1.9":  "10.0.0.1 10.0.1.9",
		"to 10.16.0.0/12":         "10.16.0.0 10.31.255.255",
		"to [fd00::1]-[fd00::ff]": "fd00::1 fd00::ff",
		"to fe80::1%veth-a":       "fe80::1%veth-a invalid IP",
		"to 10.0.0.7/24":          "write 10.0.0.7 or 10.0.0.0/24",
		"to 10.0.0.1-9":           "not an IP address, or a range",
		"port 53":                 "53 0",
		"port 1024–2023":          "1024 2023",
		"port 9-3":                "count upwards",
		"port 70000":              "up to 65535",
		"port -1":                 "up to 65535",
		"dscp EF":                 "46",
		"dscp af41":               "34",
		"dscp af13":               "14",
		"dscp cs6":                "48",
		"dscp 0x2e":               "46",
		"dscp 64":                 "0 to 63",
		"dscp af51":               "not a DSCP name",
	} {
		var h Headers
		var f gen.Flow
		key, value, _ := strings.Cut(text, " ")
		err := map[string]func(string) error{"to": h.To.Set, "port": h.Port.Set, "dscp": h.DSCP.Set}[key](value)
		h.ApplyTo(&f)
		got := map[string]string{"to": fmt.Sprint(f.To, f.ToLast), "port": fmt.Sprint(f.Port, f.PortLast), "dscp": fmt.Sprint(f.DSCP)}[key]
		if err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %s, %v; want %s", text, got, err, want)
		}
	}
}
