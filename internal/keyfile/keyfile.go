// Package keyfile stores a pre-shared key as one line of text: "byteclock-key-v1:"
// and 64 hexadecimal digits. It touches only the file that it is given.
package keyfile

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/textfile"
)

const (
	family = "byteclock-key-v"
	prefix = family + "1:"
	// maxSize leaves room for any white space that a mail program adds.
	maxSize = 64 << 10
)

// Key is a pre-shared key.
type Key = [32]byte

// Create writes a new random key that only its owner can read. It never
// replaces a file.
func Create(path string) (Key, error) {
	var key Key
	_, _ = rand.Read(key[:]) // documented never to fail
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return Key{}, fmt.Errorf("%s exists already and was left alone; choose another name or remove it first", path)
	}
	if err != nil {
		return Key{}, err
	}
	_, err = fmt.Fprintf(file, "%s%x\n", prefix, key)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return Key{}, errors.Join(err, os.Remove(path))
	}
	return key, nil
}

// Load reads a key. It refuses a file that is open to other users.
func Load(path string) (Key, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Key{}, fmt.Errorf("key file %s does not exist; copy it from the other end, or make one with: byteclock keygen %s", path, report.ShellWord(path))
	}
	if err != nil {
		return Key{}, fmt.Errorf("key file: %w", err)
	}
	if info.IsDir() {
		return Key{}, fmt.Errorf("key file %s is a folder", path)
	}
	if mode := info.Mode().Perm(); mode&0o026 != 0 || (mode&0o040 != 0 && !onlyOurGroupReads(path, info)) {
		return Key{}, fmt.Errorf("key file %s is open to other users (mode %04o); run: chmod 600 %s", path, mode, report.ShellWord(path))
	}
	text, err := textfile.ReadAtMost(path, maxSize)
	if err != nil {
		return Key{}, fmt.Errorf("key file: %w", err)
	}
	key, err := parse(text)
	if err != nil {
		return Key{}, fmt.Errorf("key file %s %w", path, err)
	}
	return key, nil
}

// parse never quotes the text in an error, which may end up in a log.
func parse(text string) (Key, error) {
	text = strings.Join(strings.Fields(text), "")
	digits, current := strings.CutPrefix(text, prefix)
	if !current && strings.HasPrefix(text, family) {
		return Key{}, errors.New("is in a format that this release does not know; upgrade byteclock")
	}
	if !current {
		return Key{}, fmt.Errorf("does not start with %q; make keys with byteclock keygen", prefix)
	}
	raw, err := hex.DecodeString(digits)
	if err != nil || len(raw) != len(Key{}) {
		return Key{}, errors.New("is damaged: it needs exactly 64 hexadecimal digits; copy it again")
	}
	if Key(raw) == (Key{}) {
		return Key{}, errors.New("holds only zeros; make keys with byteclock keygen")
	}
	return Key(raw), nil
}
