package ether

import (
	"encoding/binary"
	"encoding/hex"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestSumAndRewriteAgreeWithTheDefinition(t *testing.T) {
	plain := func(data []byte) uint16 {
		var sum uint64
		for i, b := range data {
			sum += uint64(b) << (8 * (1 - i%2))
		}
		return Fold(sum)
	}
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOfN(rapid.OneOf(rapid.Byte(), rapid.Just[byte](0xff)), 4, 300).Draw(t, "data")
		if got := Sum(data[2:], binary.BigEndian.Uint16(data)); got != plain(data) {
			t.Fatalf("sum %#x, want %#x", got, plain(data))
		}
		data = append(data, 1)
		before := plain(data)
		if Rewrite(data, data[2:], rapid.Uint16().Draw(t, "value")); plain(data) != before {
			t.Fatalf("the sum went from %#x to %#x", before, plain(data))
		}
	})
}

func TestParse(t *testing.T) {
	addresses4, addresses6 := strings.Repeat("00", 8), strings.Repeat("00", 32)
	for name, c := range map[string]struct {
		text string
		want Layout
	}{
		"padded IPv4":      {"0800 45000016 00004000 40060000" + addresses4 + "aaaa 0000", Layout{Network: 14, Transport: 34, End: 36, Protocol: TCP}},
		"two tags, option": {"88a8 0005 8100 e007 0800 46000018 00000000 40110000" + addresses4 + "01010101", Layout{Network: 22, Transport: 46, End: 46, VLAN: 7, Protocol: UDP}},
		"IPv6 options":     {"86dd 60000000 000a3c40" + addresses6 + "0600010400000000 aaaa", Layout{Network: 14, Transport: 62, End: 64, Protocol: TCP, IPv6: true}},
		"ARP":              {text: "0806 0001"},
		"first fragment":   {text: "0800 45000014 00002000 40060000" + addresses4},
		"cut short":        {text: "0800 45000030 00000000 40060000" + addresses4},
		"options overrun":  {text: "86dd 60000000 00080040" + addresses6 + "0605010400000000"},
		"tag only":         {text: "8100 00"},
	} {
		frame, err := hex.DecodeString(strings.Repeat("00", 12) + strings.ReplaceAll(c.text, " ", ""))
		if got, ok := Parse(frame); err != nil || ok != (c.want != Layout{}) || ok && got != c.want {
			t.Errorf("%s: %+v, %v, %v", name, got, ok, err)
		}
	}
}
