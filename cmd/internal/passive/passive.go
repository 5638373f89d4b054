// Package passive measures the paths of the TCP flows in a capture: capacity,
// available bandwidth over time, and round-trip time. It reads the capture
// once, in bounded memory, wherever on the path that was taken.
package passive

import (
	"errors"
	"fmt"
	"io"

	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	// Auto is Gap, or sabes-kde for a flow whose sending times are unknown.
	Auto = "auto"
	// Gap is the probe gap model, on the packets that shared the bottleneck's queue.
	Gap = "gap"
	// Standing is what Gap becomes for a flow that kept a queue from before the
	// capture began: what was available is what the flow got.
	Standing = "standing-queue"
)

// Methods are the valid values of Options.Method.
var Methods = []string{Auto, Gap, string(sabes.Plain), string(sabes.NN), string(sabes.KDE)}

// Options shape an analysis.
type Options struct {
	Method string
	// Model replaces the built-in SABES networks, if set.
	Model *sabes.Model
	// Flows is how many of the largest to report: at least one.
	Flows int
}

// Result is what a capture showed.
type Result struct {
	Packets    int `json:"packets"`
	TCPPackets int `json:"tcp_packets"`
	// Unopened names the packets that may be or hold TCP, but could not be read
	// as such, and Other those that do not. With TCPPackets they add up to Packets.
	UnopenedPackets int     `json:"unopened_packets"`
	Unopened        Shares  `json:"unopened"`
	Other           Shares  `json:"other"`
	Seconds         float64 `json:"seconds"`
	// FlowCount includes the flows too small to be among Flows.
	FlowCount int      `json:"flow_count"`
	Flows     []Flow   `json:"flows"`
	Warnings  []string `json:"warnings"`

	start units.Time
}

// Analyze reads a capture to its end. One that is cut off or damaged gives what
// was readable and a warning. After any other error, too, the result covers
// what was read.
func Analyze(source io.Reader, options Options) (Result, error) {
	var (
		result  Result
		frame   dissect.Frame
		s       segment
		end     units.Time
		untimed int
	)
	rest, t := census{}, newTable(&options, &result)
	t.via = frame.Via
	reader, err := capture.NewReader(source)
	if err != nil {
		return result, err
	}
	for {
		var p capture.Packet
		if p, err = reader.Next(); err != nil {
			break
		}
		result.Packets++
		if p.Untimed {
			untimed++
		} else if end = max(end, p.Time); result.Packets-untimed == 1 {
			result.start = p.Time
		}
		if frame.Decode(p.Link, p.Data, p.Length); frame.Content != dissect.TCP {
			rest[frame.Content]++
			continue
		}
		if result.TCPPackets++; !p.Untimed {
			s.read(&frame, p.Time)
			t.add(&s, p.Point())
		}
	}
	t.finish()
	result.Seconds = end.Sub(result.start).Seconds()
	if errors.Is(err, capture.ErrCutOff) || errors.Is(err, capture.ErrDamaged) {
		result.warn(true, "%v; the %d packets before that were read", err, result.Packets)
		err = nil
	}
	rest.report(&result)
	result.warn(untimed > 0, "%d packets have no time, and were only counted", untimed)
	result.warn(t.evicted > 0, "over %d connections were open at once, so %d quiet ones were ended early and may count twice", maxConnections, t.evicted)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return result, err
}

func (r *Result) warn(needed bool, format string, args ...any) {
	if needed {
		r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
	}
}
