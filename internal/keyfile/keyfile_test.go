package keyfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/textfile"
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
	for _, mode := range []os.FileMode{0o644, 0o604, 0o620, 0o660, 0o602} {
		if err := os.Chmod(path, mode); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "chmod 600 "+path) {
			t.Errorf("mode %o: %v", mode, err)
		}
	}
}

func TestKeyThatTheOwnersGroupReadsIsAccepted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.key")
	if _, err := Create(path); err != nil || os.Chmod(path, 0o440) != nil {
		t.Fatal(err)
	}
	// Whether the tester's group is private is the host's choice; root's always is.
	want := os.Geteuid() == 0 || privateGroup(os.Geteuid(), os.Getegid())
	if _, err := Load(path); (err == nil) != want {
		t.Errorf("mode 0440: %v, want accepted = %v", err, want)
	}
	if os.Chown(path, -1, 54321) == nil {
		if _, err := Load(path); err == nil {
			t.Error("a key that a foreign group reads was accepted")
		}
	}
}

func load(t *testing.T, content []byte) (Key, error) {
	path := filepath.Join(t.TempDir(), "a.key")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestLargeFileIsNoKey(t *testing.T) {
	padded := append([]byte(prefix+strings.Repeat("ab", 32)), bytes.Repeat([]byte{' '}, maxSize)...)
	if _, err := load(t, padded); err == nil || !strings.Contains(err.Error(), "over 64 KiB") {
		t.Error(err)
	}
}

func FuzzKeyFile(f *testing.F) {
	line := prefix + strings.Repeat("aB", 32) + "\r\n"
	f.Add([]byte(line))
	f.Add([]byte("\xff\xfe" + strings.Join(strings.Split(line, ""), "\x00") + "\x00"))
	f.Fuzz(func(t *testing.T, content []byte) {
		text, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(content)))
		key, err := parse(string(text))
		if err != nil {
			if secret := bytes.TrimPrefix(content, []byte(prefix)); len(secret) >= 64 && strings.Contains(err.Error(), string(secret)) {
				t.Errorf("the error quotes the file: %v", err)
			}
			return
		}
		if again, err := parse(fmt.Sprintf("%s%x", prefix, key)); err != nil || again != key || key == (Key{}) {
			t.Errorf("%x was accepted, and reads back as %x, %v", key, again, err)
		}
	})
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
