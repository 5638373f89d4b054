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
	Packets    int     `json:"packets"`
	TCPPackets int     `json:"tcp_packets"`
	Seconds    float64 `json:"seconds"`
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
		skipped omissions
		s       segment
		end     units.Time
	)
	t := table{options: &options, result: &result, connections: map[endpoints]*connection{}, bar: -1}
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
			skipped.untimed++
			continue
		}
		if result.Packets-skipped.untimed == 1 {
			result.start = p.Time
		}
		end = max(end, p.Time)
		switch found := s.decode(&p); {
		case found == isTCP:
			result.TCPPackets++
			t.add(&s, p.Point())
		case found == cutShort:
			skipped.short++
		case !p.Link.Known():
			skipped.foreign, skipped.link = skipped.foreign+1, p.Link
		}
	}
	t.finish()
	result.Seconds = end.Sub(result.start).Seconds()
	if errors.Is(err, capture.ErrCutOff) || errors.Is(err, capture.ErrDamaged) {
		result.warn(true, "%v; the %d packets before that were read", err, result.Packets)
		err = nil
	}
	result.warn(skipped.untimed > 0, "%d packets have no time, and were only counted", skipped.untimed)
	result.warn(skipped.short > 0, "%d packets end before their headers do; capture with -s 128 or more", skipped.short)
	result.warn(skipped.foreign > 0, "%d packets are of a link type that is not decoded, such as %d", skipped.foreign, skipped.link)
	result.warn(t.evicted > 0, "over %d connections were open at once, so %d quiet ones were ended early and may count twice", maxConnections, t.evicted)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return result, err
}

// omissions counts the packets that may have been TCP but could not be used.
type omissions struct {
	untimed, short, foreign int
	link                    capture.Link
}

func (r *Result) warn(needed bool, format string, args ...any) {
	if needed {
		r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
	}
}
