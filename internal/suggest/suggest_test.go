package suggest

import "testing"

func TestNearest(t *testing.T) {
	valid := []string{"cp", "gen", "keygen", "key-file", "link-rate", "port", "probe", "rate"}
	for typed, want := range map[string]string{
		"prbe": "probe", "prot": "port", "KEY_FILE": "key-file", "keyfile": "key-file", "linkrat": "link-rate",
		"keygn": "keygen", "generate": "gen", "scp": "cp", "zebra": "", "x": "", "": "",
	} {
		if got := Nearest(typed, valid); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", typed, got, want)
		}
	}
}
