package serve

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/testbed"
)

func keyTable(name string, lines ...string) string {
	return fmt.Sprintf("[[serve.keys]]\nname = '%s'\nkey_file = '%s.key'\n%s\n", name, name, strings.Join(lines, "\n"))
}

func fetchPage(t *testing.T, server *testbed.Process, page string) string {
	address := regexp.MustCompile(`"address":"([^"]+)"[^\n]*"metrics"`).FindStringSubmatch(server.Output())[1]
	response, err := http.Get("http://" + address + page)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.Status + "\n" + string(body)
}

func TestBenchCountsExactlyInBothDirections(t *testing.T) {
	s := testbed.NewStation(t, "a")
	server := s.Serve(keyTable("a"))
	for _, direction := range []string{"--reverse=false", "--reverse"} {
		var got struct {
			Bytes   int64   `json:"bytes"`
			Packets int64   `json:"packets_sent"`
			RTT     float64 `json:"rtt_min_ms"`
			CC      string  `json:"cc"`
		}
		s.Client("bench", "a", direction, "-n", "10MB", "-P", "3", "--workers", "2", "--cc", "cubic", "--json").Wait().Expect(0).JSON(&got)
		if got.Bytes != 10e6 || got.Packets < 1111 || got.RTT <= 0 || got.CC != "cubic" {
			t.Errorf("%s: %+v", direction, got)
		}
	}
	if page := fetchPage(t, server, "/metrics"); !strings.Contains(page, `byteclock_bytes_total{direction="received",key="a"} 1.0000`) {
		t.Errorf("metrics:\n%s", page)
	}
	if log := server.Stop(syscall.SIGTERM).Expect(0).Stderr; strings.Count(log, `"outcome":"done"`) != 6 {
		t.Errorf("want one record a session:\n%s", log)
	}
}

func TestServeReloadsThenDrains(t *testing.T) {
	s := testbed.NewStation(t, "a", "b")
	server := s.Serve(keyTable("a"))
	keyless, wrong := s.Client("bench", ""), s.Client("bench", "b")
	keyless.Wait().Expect(1, "needs a key")
	wrong.Wait().Expect(1, "wrong key")

	s.Configure("max_sesions = 3")
	server.Signal(syscall.SIGHUP)
	server.WaitFor("max_sessions")
	s.Configure(keyTable("b", "max_rate = '1M'"))
	server.Signal(syscall.SIGHUP)
	server.WaitFor("reloaded")

	running := s.Client("bench", "b", "-t", "1m", "--json-stream").WaitFor("interval")
	server.Signal(syscall.SIGTERM)
	server.WaitFor("draining")
	s.Client("bench", "b").Wait().Expect(1, "shutting down")
	if page := fetchPage(t, server, "/healthz"); !strings.HasPrefix(page, "503") {
		t.Errorf("health while draining: %s", page)
	}
	running.Stop(os.Interrupt).Expect(130, "interrupted")
	log := server.Wait().Expect(0, "the peer ended the connection: interrupted").Stderr
	if !regexp.MustCompile(`"key":"b".*"goodput_bps":1?\d{1,6},`).MatchString(log) {
		t.Errorf("the key's cap of 1 Mb/s did not hold:\n%s", log)
	}
}

func TestInterruptedServerTellsItsClients(t *testing.T) {
	s := testbed.NewStation(t)
	server := s.Serve("open = true")
	running := s.Client("bench", "", "-t", "1m", "--max-rate", "1M").WaitFor("goodput")
	server.Stop(os.Interrupt).Expect(130)
	running.Wait().Expect(1, "the server was stopped")
}

func TestServeNamesWhatIsWrongWithItsSettings(t *testing.T) {
	s := testbed.NewStation(t, "a", "shared")
	if err := os.Chmod(s.Key("shared"), 0o644); err != nil {
		t.Fatal(err)
	}
	for section, want := range map[string][]string{
		"":                                    {"--open"},
		"open = true\nroot = '.'":             {"need a key"},
		"log_level = 'inf'":                   {":5:", `"info"`},
		"tunnels = ['host']":                  {":5:", "HOST:PORT"},
		keyTable("shared"):                    {":7:", "chmod"},
		keyTable("absent"):                    {":7:", "absent.key"},
		keyTable("a") + keyTable("a"):         {":10:", "another key"},
		keyTable("a", "root = '.'"):           {":8:", "read = true"},
		keyTable("a", "root='x'\nread=true"):  {":8:", "does not exist"},
		"max_memory = '1MB'":                  {":5:", "too little"},
		"delete = true":                       {":5:", "needs a root"},
		keyTable("a", "umask = 27"):           {":8:", "in quotes"},
		keyTable("a", "umask = '1777'"):       {":8:", "octal"},
		keyTable("a", "delete = true"):        {":8:", "write = true"},
		keyTable("a", "max_rate = 'quickly'"): {":8:", "not a rate"},
	} {
		testbed.Run(t, s.Bin, "serve", "--check", "--config", s.Configure(section)).Expect(2, want...)
	}
	testbed.Run(t, s.Bin, "serve", "--check", "--config", s.Configure(keyTable("a", "root='.'\nread=true"))).Expect(0, "a: measure, read "+s.Dir)
}

func TestConfigurationReachesTheFilesOfAKey(t *testing.T) {
	s := testbed.NewStation(t, "a", "b")
	source := t.TempDir()
	if err := errors.Join(os.WriteFile(source+"/f", nil, 0o666), os.Chmod(source+"/f", 0o666), os.MkdirAll(s.Dir+"/m/extra", 0o777)); err != nil {
		t.Fatal(err)
	}
	section := keyTable("a", "root='.'\nread=true\nwrite=true\ndelete=true\numask='027'") + keyTable("b", "root='.'\nread=true")
	testbed.Run(t, s.Bin, "serve", "--check", "--config", s.Configure(section)).Expect(0, "umask 027, delete", "Warning: "+s.Key("b")+" lies under", "serve.toml lies under")
	s.Serve(section).WaitFor("a.key lies under")
	cp := func(key string, args ...string) testbed.Result {
		return testbed.Run(t, s.Bin, append([]string{"cp", "--port", s.Port, "--key-file", s.Key(key)}, args...)...)
	}
	cp("b", "127.0.0.1:a.key", "-").Expect(1)
	cp("a", source+"/f", "127.0.0.1:serve.toml").Expect(1)
	cp("b", source+"/f", "127.0.0.1:m").Expect(1, "may not write")
	cp("a", "-r", "--delete", source+"/", "127.0.0.1:m").Expect(0)
	_, extra := os.Stat(s.Dir + "/m/extra")
	if info, err := os.Stat(s.Dir + "/m/f"); err != nil || info.Mode() != 0o640 || extra == nil {
		t.Errorf("the copy: %v, %v; the extra folder: %v", info, err, extra)
	}
}

func TestKeylessClientsGetHalfOfTheSessionsAndTheirOwnCap(t *testing.T) {
	s := testbed.NewStation(t, "a")
	s.Serve("open = true\nmax_sessions = 2\nopen_max_rate = '1M'\n" + keyTable("a"))
	start := time.Now()
	if s.Client("bench", "", "-R", "-n", "100kB").Wait().Expect(0); time.Since(start) < 600*time.Millisecond {
		t.Errorf("100 kB took %s under a cap of 1 Mb/s", time.Since(start))
	}
	s.Client("bench", "", "-P", "2").Wait().Expect(1, "limit of 1 sessions")
}

func TestTunnelReachesOnlyAllowedTargets(t *testing.T) {
	s := testbed.NewStation(t, "a")
	target, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer target.Close()
	go func() {
		if conn, err := target.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
		}
	}()
	s.Serve(keyTable("a", fmt.Sprintf("tunnels = ['%s']", target.Addr())))
	s.Client("tunnel", "a", "-L", "80:nowhere").Wait().Expect(2, "PORT:HOST:PORT")
	s.Client("tunnel", "a", "-L", "0:127.0.0.1:"+s.Port).Wait().Expect(1, "may not tunnel")

	tunnel := s.Client("tunnel", "a", "-L", "0:"+target.Addr().String()).WaitFor("by way of")
	conn, err := net.Dial("tcp", regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(tunnel.Output())[1])
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprintln(conn, "echo")
	if line, err := bufio.NewReader(conn).ReadString('\n'); line != "echo\n" {
		t.Errorf("read %q: %v", line, err)
	}
	tunnel.Stop(syscall.SIGTERM).Expect(0)
}
