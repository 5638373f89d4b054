package keyfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestKeyIsPrivateAndNeverReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.key")
	made, err := Create(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Create(path); err == nil {
		t.Error("a key was replaced")
	}
	if loaded, err := Load(path); err != nil || loaded != made {
		t.Errorf("loaded %x, %v; made %x", loaded, err, made)
	}
	if other, _ := Create(path + "2"); other == made {
		t.Error("two keys are alike")
	}
	for _, mode := range []os.FileMode{0o640, 0o604, 0o620} {
		if err := os.Chmod(path, mode); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "chmod 600 "+path) {
			t.Errorf("mode %o: %v", mode, err)
		}
	}
}

func TestParse(t *testing.T) {
	digits := strings.Repeat("aB", 32)
	if key, err := parse(" " + prefix + digits[:40] + "\n" + digits[40:] + "\n\n"); err != nil || key[31] != 0xab {
		t.Errorf("a key wrapped by a mail program gave %x, %v", key, err)
	}
	for text, want := range map[string]string{
		"":                               "does not start with",
		digits:                           "does not start with",
		prefix + digits[2:]:              "damaged",
		prefix + digits + "00":           "damaged",
		family + "2:" + digits:           "upgrade",
		prefix + strings.Repeat("0", 64): "zeros",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "aBaB") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
