package metrics

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

func TestAddress(t *testing.T) {
	for text, want := range map[string]string{
		"9464": "127.0.0.1:9464", ":9464": "127.0.0.1:9464", "0.0.0.0:1": "0.0.0.0:1", "[::1]:80": "[::1]:80",
		"": "", "localhost": "", "70000": "", "a:b": "",
	} {
		if got, err := Address(text); got != want || (err != nil) != (want == "") {
			t.Errorf("Address(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestPages(t *testing.T) {
	var sick atomic.Bool
	server, err := Listen("0", func(s *Scrape) {
		s.Counter("frames_total", "Frames.", 3, "class", "a\"b\n\xff")
		s.Gauge("flows", "Flows.", 2)
	}, func() error {
		if sick.Load() {
			return errors.New("stalled")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	expect := func(path string, status int, text string) {
		t.Helper()
		response, err := http.Get("http://" + server.Addr().String() + path)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		if err = errors.Join(err, response.Body.Close()); err != nil || response.StatusCode != status || !strings.Contains(string(body), text) {
			t.Errorf("%s: status %d, error %v, body %q; want %d and %q", path, response.StatusCode, err, body, status, text)
		}
	}
	expect("/metrics", http.StatusOK, `byteclock_frames_total{class="a\"b\n`+"\uFFFD\"} 3")
	expect("/metrics", http.StatusOK, "byteclock_flows 2")
	expect("/healthz", http.StatusOK, "ok")
	sick.Store(true)
	expect("/healthz", http.StatusServiceUnavailable, "stalled")
	expect("/other", http.StatusNotFound, "")
	if err := server.Close(); err != nil {
		t.Error(err)
	}
}
