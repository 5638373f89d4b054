package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// Station is a folder with keys and a configuration, and a port to serve them on.
type Station struct {
	T              *testing.T
	Bin, Dir, Port string
}

func NewStation(t *testing.T, keys ...string) Station {
	t.Parallel()
	s := Station{t, Binary(t), t.TempDir(), FreePort(t)}
	for _, name := range keys {
		Run(t, s.Bin, "keygen", s.Key(name)).Expect(0)
	}
	return s
}

func (s Station) Key(name string) string { return filepath.Join(s.Dir, name+".key") }

// Configure writes the [serve] section, whose first line is line 5, and returns the file.
func (s Station) Configure(serve string) string {
	path := filepath.Join(s.Dir, "serve.toml")
	text := fmt.Sprintf("port = %s\n[serve]\nlisten = '127.0.0.1'\nmetrics = '127.0.0.1:0'\n%s\n", s.Port, serve)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		s.T.Fatal(err)
	}
	return path
}

func (s Station) Serve(section string) *Process {
	return Start(s.T, s.Bin, "serve", "--config", s.Configure(section)).WaitFor("listening")
}

func (s Station) Client(command, key string, args ...string) *Process {
	if key != "" {
		args = append(args, "--key-file", s.Key(key))
	}
	return Start(s.T, s.Bin, append([]string{command, "127.0.0.1", "--port", s.Port}, args...)...)
}
