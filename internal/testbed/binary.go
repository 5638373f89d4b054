// Package testbed runs the real binary in tests: as processes, and inside
// network namespaces joined by veths, routers and shapers. Whatever it starts
// or makes is gone when the test ends.
package testbed

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Missing skips a test that lacks something, except in CI, where it fails it.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if ci := os.Getenv("CI"); ci == "true" || ci == "1" {
		t.Fatalf("CI must have what this test needs: "+format, args...)
	}
	t.Skipf(format, args...)
}

// Tool returns the path of a program that the test needs.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "%s is not installed; run scripts/setup --tests", name)
	}
	return path
}

// Root returns the top folder of the source tree.
func Root(t testing.TB) string { return must(t, sourceRoot) }

// Binary returns the path of the socket build of byteclock.
func Binary(t testing.TB) string { return must(t, socketBinary) }

// DPDKBinary returns the path of the DPDK build. Tests that use it belong in
// files with the dpdk build tag.
func DPDKBinary(t testing.TB) string { return must(t, dpdkBinary) }

// FreePort returns a UDP port that was free a moment ago.
func FreePort(t testing.TB) string {
	t.Helper()
	conn, err := net.ListenUDP("udp", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, port, _ := net.SplitHostPort(conn.LocalAddr().String())
	return port
}

var (
	// Tests start in their package's folder, but may leave it.
	startDir, _ = os.Getwd()
	sourceRoot  = sync.OnceValues(func() (string, error) {
		for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
				return dir, nil
			}
		}
		return "", fmt.Errorf("no go.mod above %s", startDir)
	})
	socketBinary = sync.OnceValues(func() (string, error) { return build("socket", "") })
	dpdkBinary   = sync.OnceValues(func() (string, error) { return build("dpdk", "dpdk") })
)

func must(t testing.TB, get func() (string, error)) string {
	t.Helper()
	path, err := get()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// build keeps the binary in one place for all packages: "go build" then finds
// it up to date and skips the link. Even that check takes a second, so scripts/test
// builds both binaries first and sets TESTBED_PREBUILT.
func build(name, tags string) (string, error) {
	root, err := sourceRoot()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "test-"+name)
	binary := filepath.Join(dir, "byteclock")
	if os.Getenv("TESTBED_PREBUILT") != "" {
		return binary, touchSources(root)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-tags", tags, "-o", binary, "./cmd/byteclock")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building byteclock: %w\n%s", err, out)
	}
	return binary, touchSources(root)
}

// touchSources shows "go test" that a cached result depends on every source file.
func touchSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && (entry.Name() == "bin" || entry.Name() == ".git") {
			return fs.SkipDir
		}
		if ext := filepath.Ext(path); ext == ".c" || ext == ".h" || ext == ".go" && !strings.HasSuffix(path, "_test.go") {
			_, err = os.Stat(path)
		}
		return err
	})
}
