package conf

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func loadText(t *testing.T, text string) (*File, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "byteclock.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestExamplesLoad(t *testing.T) {
	examples, _ := filepath.Glob("*.toml")
	if len(examples) == 0 {
		t.Fatal("no examples")
	}
	for _, path := range examples {
		if _, err := Load(path); err != nil {
			t.Error(err)
		}
	}
}

func TestClientExampleShowsEverySharedKey(t *testing.T) {
	text, err := os.ReadFile("client.toml")
	if err != nil {
		t.Fatal(err)
	}
	file, err := loadText(t, regexp.MustCompile(`(?m)^# (\w+ = )`).ReplaceAllString(string(text), "$1"))
	if err != nil {
		t.Fatal(err)
	}
	if flags := file.Flags(); len(flags) != 15 || !filepath.IsAbs(flags["key-file"]) || flags["link-rate"] != "10G" {
		t.Errorf("flags: %v", flags)
	}
}

func TestSharedKeysAreChecked(t *testing.T) {
	for text, want := range map[string]string{
		"\xef\xbb\xbf\r\nport = 70000\r\n": `:2: port: "70000" is not a whole number from 0 to 65535`,
		"io = 'dpkd'":                      `:1: io: "dpkd" is not known; did you mean "dpdk"?`,
		"mtu = true":                       `:1: mtu: expected a number`,
		"[dpdk]\n\nip = '10.0.0.1'":        `:3: dpdk.ip: "10.0.0.1" is not an address with its prefix length`,
		"[dpkd]":                           `:1: dpkd: unknown key; did you mean "dpdk"?`,
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}
