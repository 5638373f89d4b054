package cp

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
)

// A manifest gathers lines for sha256sum -c. They wait in a file with no name,
// so that a failed copy leaves an earlier manifest as it was.
type manifest struct {
	path    string
	stdout  io.Writer // if the path is "-"
	waiting *os.File
	lines   *bufio.Writer
}

var sumLine = regexp.MustCompile(`^\\?[0-9a-f]{64} [ *]`)

func openManifest(a *cli.App, path string) (*manifest, error) {
	m, folder := &manifest{path: path}, filepath.Dir(path)
	if info, err := os.Stat(path); path == "-" {
		m.stdout, a.Stdout, folder = a.Stdout, a.Stderr, ""
	} else if err == nil && info.IsDir() {
		return nil, cli.Usagef("--manifest: %s is a folder; name a file", path)
	} else if err == nil && !info.Mode().IsRegular() {
		folder = ""
	} else if err == nil && info.Size() > 0 && !isManifest(path) {
		// In "cp --manifest a.img b.img host:" the user forgot the flag's value, and a source
		// would be overwritten.
		return nil, cli.Usagef("--manifest: %s exists and is not a list of sums, so it was left alone; name another file", path)
	}
	var err error
	if m.waiting, err = os.CreateTemp(folder, ".manifest-"); err != nil && folder != "" && os.IsNotExist(err) {
		m.waiting, err = os.CreateTemp("", ".manifest-") // a download may yet make the folder
	}
	if err != nil {
		return nil, cli.Usagef("--manifest: cannot write %s: %w", path, err)
	}
	_ = os.Remove(m.waiting.Name()) // at worst it stays behind
	m.lines = bufio.NewWriter(m.waiting)
	return m, nil
}

func isManifest(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 80))
	return sumLine.Match(head)
}

var sumEscapes = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// add writes a line as sha256sum does. An error shows in save.
func (m *manifest) add(path string, sum [sha256.Size]byte) {
	escaped, mark := sumEscapes.Replace(path), ""
	if escaped != path {
		mark = `\`
	} else if path == "-" {
		escaped = "./-" // not standard input
	}
	fmt.Fprintf(m.lines, "%s%x  %s\n", mark, sum, escaped)
}

// restart forgets the lines so far.
func (m *manifest) restart() error {
	m.lines.Reset(m.waiting)
	_, err := m.waiting.Seek(0, io.SeekStart)
	return cmp.Or(err, m.waiting.Truncate(0))
}

func (m *manifest) save() error {
	err := m.lines.Flush()
	if err == nil {
		_, err = m.waiting.Seek(0, io.SeekStart)
	}
	if err == nil && m.stdout != nil {
		_, err = io.Copy(m.stdout, m.waiting)
	} else if err == nil {
		err = m.store()
	}
	if err != nil {
		return fmt.Errorf("the files were copied, but --manifest could not be written: %w", err)
	}
	return nil
}

// store replaces a regular file in one step, and writes through anything else.
func (m *manifest) store() error {
	target, flags := m.path, os.O_TRUNC
	if info, err := os.Lstat(m.path); err != nil || info.Mode().IsRegular() {
		target, flags = filepath.Join(filepath.Dir(m.path), filepath.Base(m.waiting.Name())), os.O_EXCL
		defer os.Remove(target) //nolint:errcheck // it is gone if all went well
	}
	file, err := os.OpenFile(target, os.O_WRONLY|os.O_CREATE|flags, 0o666)
	if err != nil {
		return err
	}
	if _, err = io.Copy(file, m.waiting); target == m.path {
		return cmp.Or(err, file.Close())
	}
	if err = cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(target, m.path)
}
