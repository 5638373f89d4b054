package probe

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// tallied is a path that counts what is sent on it, and breaks once a fuzzer has seen enough.
type tallied struct {
	Path
	bytes units.Bytes
}

func (p *tallied) Probe(ctx context.Context, probes []transport.Probe) error {
	for _, probe := range probes {
		p.bytes += probe.Size
	}
	if p.bytes > 2*units.MB {
		return errors.New("enough")
	}
	return p.Path.Probe(ctx, probes)
}

// FuzzProbeRequest measures as a client's options ask, and holds the server to the bytes that they name.
func FuzzProbeRequest(f *testing.F) {
	for _, method := range Methods() {
		f.Add(`{"reverse":true,"options":{"method":"` + method + `","locate":true,"max_bytes":300000,"max_ns":2000000000}}`)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var asked request
		if json.Unmarshal([]byte(text), &asked) != nil {
			return
		}
		modelled, err := NewModelled(link.Config{Hops: []link.Hop{{Rate: 10 * units.Mbps, Delay: time.Millisecond, Buffer: units.MB}}}, 1500, units.Gbps)
		if err != nil {
			t.Fatal(err)
		}
		path := &tallied{Path: modelled}
		result, err := Measure(t.Context(), path, asked.Options)
		if most := asked.Options.MaxBytes; most != 0 && path.bytes > max(most, 0) {
			t.Errorf("%d bytes were sent", path.bytes)
		}
		if _, unsendable := json.Marshal(answer{Result: result}); err == nil && unsendable != nil {
			t.Error(unsendable)
		}
	})
}

// FuzzProbeAnswer checks that what a server says stays short, plain text.
func FuzzProbeAnswer(f *testing.F) {
	f.Add([]byte(`{"result":{"available_bps":1e9,"hops":[{"hop":1}],"stamps":"\u001b[2J","notes":["a\nb"]},"trains":"train,send_ns,recv_ns,bytes\n0,1,2,1538\n"}`))
	f.Add([]byte(`{"error":"\u0007"}`))
	f.Add([]byte(`{"trains":"train,send_ns,recv_ns,bytes\n0,\u001b,2,1538\n"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		result, err := readAnswer(bytes.NewReader(data))
		if len(result.Notes) > maxNotes || len(result.Hops) > maxHops {
			t.Errorf("%d notes and %d hops", len(result.Notes), len(result.Hops))
		}
		texts := append(result.Notes, result.Stamps)
		if err != nil {
			texts = append(texts, err.Error())
		}
		for _, text := range texts {
			if strings.ContainsFunc(text, unicode.IsControl) || len(text) > 10*maxNoteLength {
				t.Errorf("%q would be printed", text)
			}
		}
	})
}
