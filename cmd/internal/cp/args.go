package cp

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
)

// splitRemote reads [USER@]HOST:PATH as scp does: a colon after a slash is part of a local name.
func splitRemote(arg string) (host, path string) {
	if user, rest, bracketed := strings.Cut(arg, "["); bracketed && (user == "" || strings.HasSuffix(user, "@") && !strings.Contains(user, ":")) {
		if host, path, ok := strings.Cut(rest, "]:"); ok && host != "" && !strings.Contains(user+host, "/") {
			return user + host, path
		}
	}
	if host, path, ok := strings.Cut(arg, ":"); ok && host != "" && !strings.Contains(host, "/") {
		return host, path
	}
	return "", arg
}

func (j *copyJob) parse(args []string) error {
	if slices.Contains(args, "") {
		return errors.New("an empty argument names no file")
	}
	last := len(args) - 1
	j.host, j.dest = splitRemote(args[last])
	j.upload = j.host != ""
	for i, arg := range args[:last] {
		host, path := splitRemote(arg)
		switch {
		case j.upload && host != "":
			return fmt.Errorf("%s and %s are both remote; write a local name that has a colon as ./NAME", arg, args[last])
		case !j.upload && host == "":
			return fmt.Errorf("%s and %s are both local; one side must be HOST:PATH, or [V6]:PATH", arg, args[last])
		case !j.upload && i > 0 && host != j.host:
			return fmt.Errorf("the sources are on two hosts, %s and %s; copy from one at a time", j.host, host)
		case j.upload && arg == "-" && last > 1:
			return errors.New("standard input must be the only source")
		}
		j.host, j.sources = cmp.Or(j.host, host), append(j.sources, path)
	}
	return nil
}

// openStreams connects "-", and a destination such as /dev/null or a pipe,
// which is written to and never replaced.
func openStreams(a *cli.App, j *copyJob) error {
	switch {
	case j.upload:
		j.Input = os.Stdin
	case j.dest == "-" || j.dest == "/dev/stdout":
		j.Output, a.Stdout = a.Stdout, a.Stderr
	case isDevice(j.dest):
		device, err := os.OpenFile(j.dest, os.O_WRONLY|os.O_APPEND, 0)
		j.Output = device
		return err
	}
	return nil
}

// isDevice follows only the system's own links: any other may have come from a server.
func isDevice(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	descriptor := path == "/dev/stderr" || slices.Contains([]string{"/dev/fd", "/proc/self/fd"}, filepath.Dir(path))
	return descriptor || info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0
}

func (j *copyJob) streams() bool { return j.Output != nil || j.readsInput() }

func (j *copyJob) readsInput() bool { return j.upload && j.sources[0] == "-" }
