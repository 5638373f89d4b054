package gen

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/byteclock/byteclock/internal/tomlfile"
)

// writeCapture saves four frames, cut to 80 bytes, less the file's last cut bytes.
func writeCapture(t *testing.T, cut int) tomlfile.Path {
	var file bytes.Buffer
	writer := pcapgo.NewWriterNanos(&file)
	_ = writer.WriteFileHeader(80, layers.LinkTypeEthernet)
	for i, length := range []int{1514, 42, 600, 100} {
		at, data := time.Unix(1e9, []int64{0, 5000, 25000, 30000}[i]), bytes.Repeat([]byte{byte(i + 1)}, min(length, 80))
		_ = writer.WritePacket(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(data), Length: length}, data)
	}
	path := filepath.Join(t.TempDir(), "four.pcap")
	if err := os.WriteFile(path, file.Bytes()[:file.Len()-cut], 0o600); err != nil {
		t.Fatal(err)
	}
	return tomlfile.Path(path)
}

func TestReplayKeepsFramesAndTiming(t *testing.T) {
	w := newWire()
	w.run(t, Plan{Flows: []Flow{{Replay: writeCapture(t, 0), Loops: 2}}})
	for i, want := range []float64{5000, 20000, 5000, 10000, 5000, 20000, 5000} {
		if w.gap(i) != want {
			t.Errorf("gap %d is %v, want %v", i, w.gap(i), want)
		}
	}
	if want := append(bytes.Repeat([]byte{3}, 80), make([]byte, 520)...); len(w.sent) != 8 || !bytes.Equal(w.sent[6].Data, want) {
		t.Errorf("%d frames; the seventh is %x", len(w.sent), w.sent[6].Data)
	}
}

func TestReplayAtARateGoesByTrueSizes(t *testing.T) {
	w := newWire()
	w.run(t, Plan{Flows: []Flow{flow("1G", Flow{Replay: writeCapture(t, 0)})}})
	for i, wire := range []float64{1538, 84, 624} {
		if w.gap(i) != wire*8 {
			t.Errorf("gap %d is %v, want %v", i, w.gap(i), wire*8)
		}
	}
	if got := w.received(); got.Packets != 4 {
		t.Errorf("the sink saw %d packets", got.Packets)
	}
}

func TestReplaySpeedLoopsAndAnnouncement(t *testing.T) {
	for note, c := range map[string]struct {
		plan   Plan
		frames int
		gap    float64
	}{
		"4 frames over 0.015 ms":      {Plan{Flows: []Flow{{Replay: writeCapture(t, 0), Speed: 2}}}, 4, 2500},
		"3 times: 0.220 ms in all":    {Plan{Flows: []Flow{{Replay: writeCapture(t, 0), Speed: 0.5, Loops: 3}}}, 12, 10000},
		"until the run ends":          {Plan{Flows: []Flow{{Replay: writeCapture(t, 0), Loops: Forever}}, Count: 99}, 99, 5000},
		"it is replayed up to packet": {Plan{Flows: []Flow{{Replay: writeCapture(t, 5)}}}, 3, 5000},
	} {
		w := newWire()
		if g, err := New(c.plan, w.info); err != nil || !strings.Contains(fmt.Sprint(g.Notes()), note) {
			t.Fatalf("want the note %q: %v, %v", note, g, err)
		}
		if w.run(t, c.plan); len(w.sent) != c.frames || w.gap(0) != c.gap {
			t.Errorf("%s: %d frames, the first gap %v", note, len(w.sent), w.gap(0))
		}
	}
}

func TestACaptureWithNoGapsOrTooFewStillReplays(t *testing.T) {
	w := newWire()
	if w.run(t, Plan{Flows: []Flow{{Replay: writeCapture(t, 200+16*3)}}}); len(w.sent) != 1 {
		t.Errorf("%d frames of one", len(w.sent))
	}
	w = newWire()
	w.info.LinkRate = 100e6
	if sent := w.run(t, Plan{Flows: []Flow{{Replay: writeCapture(t, 0)}}}); len(w.sent) != 4 || sent.Flows[0].Requested != 100e6 {
		t.Errorf("on a slow link: %+v", sent)
	}
	if _, err := New(Plan{Flows: []Flow{{Replay: writeCapture(t, 0), Speed: 2}}}, w.info); err == nil {
		t.Error("a speed that the link cannot carry was accepted")
	}
}
