package overssh

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/hostname"
)

func TestCommandLine(t *testing.T) {
	for _, test := range []struct{ command, destination, want string }{
		{`wrap -i "a b" c\ d 'e\' "\x\"" ''`, "al@corp@[::1]", `["-i" "a b" "c d" "e\\" "\\x\"" "" "al@corp@::1"]`},
		{"/bin/ssh", "lab", `"-6" "lab"]`},
		{`ssh "-p`, "lab", "not closed"},
		{" ", "lab", "empty"},
		{"ssh", "-oProxyCommand=x", "is not [USER@]HOST"},
		{"ssh", "a@-b", "is not [USER@]HOST"},
		{"ssh", "`id`@lab", "is not [USER@]HOST"},
		{"ssh", "lab\nb", "is not [USER@]HOST"},
		{"ssh", "192.0.2.1:22", "ssh -p PORT"},
	} {
		target, err := NewTarget(test.command, test.destination, "byteclock", hostname.IPv6)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%q", target.arguments())
		}
		if !strings.Contains(got, test.want) {
			t.Errorf("%s %s: got %s, want %s", test.command, test.destination, got, test.want)
		}
	}
}

func TestFarEndsOwnAddressLeadsOnlyIfTheResolverAgrees(t *testing.T) {
	for own, want := range map[string]string{
		"192.0.2.2:22": "[192.0.2.2:9 192.0.2.1:9]",
		"10.0.0.1:22":  "[192.0.2.1:9 192.0.2.2:9 10.0.0.1:9]",
		"224.0.0.1:22": "[192.0.2.1:9 192.0.2.2:9]",
	} {
		resolved := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")}
		got := Target{family: hostname.Any}.candidates(resolved, Answer{Port: 9, SSHAddress: netip.MustParseAddrPort(own)})
		if fmt.Sprint(got) != want {
			t.Errorf("%s: %v", own, got)
		}
	}
}

func TestFarEndsWordsStayShortText(t *testing.T) {
	var lines []string
	w := lineWriter{note: func(line string) { lines = append(lines, line) }}
	for _, piece := range []string{"a\x1b[2", "J\r\n\n", strings.Repeat("b", 5000), "c\nd"} {
		_, _ = w.Write([]byte(piece))
	}
	if w.flush(); len(lines) != 3 || strings.Contains(lines[0], "\x1b") || len(lines[1]) != maxLine || w.last != "d" {
		t.Errorf("%q", lines)
	}
}

type discard struct{ io.Writer }

func (discard) Close() error { return nil }

// FuzzFarEnd offers bytes as all that comes through ssh.
func FuzzFarEnd(f *testing.F) {
	var offer bytes.Buffer
	_ = writeLine(&offer, Offer{Key: bytes.Repeat([]byte{1}, 32), Port: 1})
	f.Add([]byte("welcome" + offer.String() + "\x00\x00\x00\x02ab\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		key, pipe, err := Greet(bytes.NewReader(data), discard{io.Discard}, func(o Offer) (uint16, error) { return o.Port, nil })
		if err != nil {
			return
		}
		defer pipe.Close()
		if key == [32]byte{} {
			t.Fatal("the key that everyone knows was accepted")
		}
		in, total := make([]port.Packet, port.Batch), 0
		for arrived := 0; err == nil; {
			pipe.Wait(pipe.Now() + 1e6)
			arrived, _, err = pipe.Poll(in, nil)
			for _, p := range in[:arrived] {
				total += len(p.Data)
			}
		}
		if total > len(data) {
			t.Fatalf("%d bytes made %d of packets", len(data), total)
		}
	})
}
