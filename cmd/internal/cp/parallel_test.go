package cp

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

type copied struct {
	Bytes, Files, Sessions, Deleted int
	Resumed                         int     `json:"bytes_resumed"`
	Goodput                         float64 `json:"goodput_bps"`
	Notes                           []string
}

func (d depot) copied(args ...string) (got copied) {
	d.T.Helper()
	d.cp(append(args, "--json")...).Wait().Expect(0).JSON(&got)
	return got
}

func TestParallelBothWays(t *testing.T) {
	d := newDepot(t, 12<<20)
	server := d.open()
	for _, args := range [][]string{{"data", "127.0.0.1:"}, {"127.0.0.1:data", "back"}} {
		got := d.copied(append(args, "--parallel", "3", "--max-rate", "240M")...)
		if got.Sessions != 3 || got.Bytes != len(d.data) || got.Files != 1 || got.Goodput > 240e6 {
			t.Errorf("got %+v", got)
		}
	}
	d.wantData(filepath.Join(d.Dir, "back"), true)
	d.cp("--parallel", "65", "data", "127.0.0.1:").Wait().Expect(2, "--parallel")

	peers := map[string]bool{}
	for line := range strings.Lines(server.Stop(syscall.SIGTERM).Expect(0).Stderr) {
		var session struct {
			Message, Outcome, Peer string
			Sent                   int `json:"bytes_sent"`
			Received               int `json:"bytes_received"`
		}
		if d.check(json.Unmarshal([]byte(line), &session)); session.Message != "session" {
			continue
		}
		if peers[session.Peer] = true; session.Outcome != "done" || session.Sent+session.Received < 1<<20 {
			t.Errorf("a session did not do its part: %s", line)
		}
	}
	if len(peers) < 5 { // the second copy may draw a port of the first
		t.Errorf("the sessions came from %v", peers)
	}
}

func TestParallelResumesWithAnotherNumber(t *testing.T) {
	d := newDepot(t, 12<<20)
	d.open()
	d.underway(d.root, "--parallel", "4", "data", "127.0.0.1:").Stop(syscall.SIGKILL)
	if got := d.copied("--parallel", "2", "data", "127.0.0.1:"); got.Resumed == 0 || got.Resumed+got.Bytes != len(d.data) {
		t.Errorf("got %+v", got)
	}
	d.wantData(filepath.Join(d.root, "data"), true)

	local := filepath.Join(d.Dir, "local")
	d.check(os.Mkdir(local, 0o755))
	d.underway(local, "--parallel", "2", "127.0.0.1:data", "local").Stop(syscall.SIGINT).Expect(130, "again to resume")
	if got := d.copied("127.0.0.1:data", "local"); got.Resumed == 0 || got.Resumed+got.Bytes != len(d.data) {
		t.Errorf("got %+v", got)
	}
	d.wantData(filepath.Join(local, "data"), true)
}

func TestParallelKeepsToTheKey(t *testing.T) {
	d := newDepot(t, 3<<20)
	d.check(os.WriteFile(filepath.Join(d.root, "data"), d.data, 0o644))
	d.Serve("[[serve.keys]]\nname = 'reader'\nkey_file = 'good.key'\nroot = 'root'\nread = true\nmax_sessions = 3")
	if got := d.copied("--parallel", "5", "127.0.0.1:data", "back"); got.Sessions != 3 || !strings.Contains(fmt.Sprint(got.Notes), "using 3 sessions, not 5") {
		t.Errorf("got %+v", got)
	}
	d.wantData(filepath.Join(d.Dir, "back"), true)
	d.cp("--parallel", "2", "--retry", "10s", "data", "127.0.0.1:new").Wait().Expect(1, "may not write")
}
