package wire

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/spans"
)

func TestAckKeepsWhatFitsAndItsLimit(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		var received spans.Set
		sent := AckBody{Delay: 1 << random.IntN(62)}
		for range 1 + random.IntN(300) {
			number := random.Uint64N(1 << (1 + random.IntN(55)))
			received.Add(spans.Span{Start: number, End: number + 1})
			sent.Arrivals = append(sent.Arrivals, Arrival{number, units.Time(random.Uint64())})
		}
		sent.Spans = received
		limit := 64 + random.IntN(1500)
		b, written := AppendAck(nil, sent, limit)
		frame, _, ok := NextFrame(b)
		var got AckBody
		if len(b) > limit || written == 0 || !ok || !ParseAck(frame.Body, &got) {
			t.Fatalf("%d bytes and %d arrivals within %d do not parse", len(b), written, limit)
		}
		slices.Reverse(got.Spans)
		if got.Delay != sent.Delay || !slices.Equal(got.Arrivals, sent.Arrivals[:written]) || !slices.Equal(got.Spans, received[len(received)-len(got.Spans):]) {
			t.Fatalf("sent %v, got %v", sent, got)
		}
	}
}

// These bytes are the released format: a change to them needs a new Version.
func TestLayoutIsFixed(t *testing.T) {
	header := make([]byte, HeaderLen)
	PutHeader(header, 0x0102030405060708, 0x0a0b0c0d0e0f10)
	ack, _ := AppendAck(nil, AckBody{Delay: 300, Spans: []spans.Span{{Start: 1, End: 3}, {Start: 5, End: 8}}, Arrivals: []Arrival{{6, 10}, {7, 12}}}, 200)
	for want, got := range map[string][]byte{
		"\x05\x01\x02\x03\x04\x05\x06\x07\x08\x0a\x0b\x0c\x0d\x0e\x0f\x10": header,
		"\x01\x00\x0c\xac\x02\x08\x02\x00\x03\x02\x02\x03\x14\x02\x04":     ack,
		"\x04\x00\x00\x00\x00\x00\x00\x01\x00":                             AppendValue(nil, Window, 256),
		"\x09\x00\x0a\x00\x00\x00\x00\x00\x00\x00\x07no":                   AppendClose(nil, 7, "no"),
		"\x04\x00\x00\x00\x00\x00\x00\x00\x09\x01\x02":                     AppendRefuse(nil, 9, RefusedKey),
		"\x05\xdc\x00\x40\x00\x00\x01":                                     Params{1500, 4 << 20, 1, 0}.Append(nil),
		"\x05\xdc\x00\x40\x00\x00\x01\x00\x00\xfa\x00":                     Params{1500, 4 << 20, 1, 64000}.Append(nil),
	} {
		if string(got) != want {
			t.Errorf("got %x, want %x", got, want)
		}
	}
}

func FuzzParsers(f *testing.F) {
	ack, _ := AppendAck(nil, AckBody{Spans: []spans.Span{{Start: 1, End: 9}}, Arrivals: []Arrival{{4, 99}}}, 100)
	f.Add(AppendValue(AppendReport(AppendClose(ack, 3, "why"), []int64{1, 2}), Stream, 7))
	f.Add(AppendHello(nil, 1, Cookie{2}, []byte("noise")))
	f.Fuzz(func(t *testing.T, data []byte) {
		Number(data)
		if _, _, body, ok := Split(data); ok {
			if _, ok := ParseHello(body); ok && len(data) < HelloLen {
				t.Fatal("a short Hello was accepted")
			}
			ParseRetry(body)
			ParseRefuse(body)
			ParseParams(body)
		}
		for len(data) > 0 {
			frame, rest, ok := NextFrame(data)
			if !ok {
				return
			}
			ParseReport(frame.Body, make([]int64, 4))
			var ack AckBody
			if ParseAck(frame.Body, &ack) {
				for i, span := range ack.Spans {
					if span.Start >= span.End || (i > 0 && span.End > ack.Spans[i-1].Start) {
						t.Fatalf("spans out of order: %v", ack.Spans)
					}
				}
			}
			data = rest
		}
	})
}
