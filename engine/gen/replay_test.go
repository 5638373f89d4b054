package gen

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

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

func TestACutOffCaptureIsRefused(t *testing.T) {
	if _, err := New(Plan{Flows: []Flow{{Replay: writeCapture(t, 5)}}}, newWire().info); err == nil || !strings.Contains(err.Error(), "after 3 packets") {
		t.Error(err)
	}
}
