package probe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/cmd/internal/traincsv"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

const (
	// A client may ask a server to send at most this much, for this long.
	maxReverseBytes = 4 * units.GB
	maxReverseTime  = 5 * time.Minute
	// maxAnswer holds the trains of the longest measurement.
	maxAnswer = 64 * units.MB
	// maxResult holds the rest of an answer.
	maxResult = 64 * units.KiB
	// memoryPerProbe covers a probe's record and its row of the answer, in bytes.
	memoryPerProbe = 200
	// maxNotes and maxNoteLength bound the text that a server can have printed.
	maxNotes, maxNoteLength = 8, 400
)

// request opens the probe service. Going forward, the server only acknowledges.
type request struct {
	Reverse bool    `json:"reverse"`
	Options Options `json:"options"`
}

// answer is all that the server sends after a reverse measurement.
type answer struct {
	Result Result `json:"result"`
	// Trains is in the CSV format.
	Trains string `json:"trains"`
	Error  string `json:"error,omitempty"`
}

// Remote measures the path to a server or, in reverse, from it.
func Remote(ctx context.Context, client *service.Client, o Options, reverse bool) (Result, error) {
	conn, err := client.Open(ctx, service.Probe, request{reverse, o})
	if err != nil {
		return Result{}, err
	}
	defer conn.Close() //nolint:errcheck // the measurement stands however the connection ends
	var result Result
	if reverse {
		result, err = readAnswer(conn)
	} else {
		result, err = OverConn(ctx, conn, o)
	}
	if err != nil {
		return result, cmp.Or(context.Cause(ctx), err)
	}
	return result, nil
}

// OverConn measures the path that conn sends on.
func OverConn(ctx context.Context, conn *engine.Conn, o Options) (Result, error) {
	return (&connPath{conn: conn}).measure(ctx, o)
}

func readAnswer(r io.Reader) (Result, error) {
	var a struct {
		answer
		// Lists take far more memory than their text, so this is measured first.
		Result json.RawMessage `json:"result"`
	}
	if err := json.NewDecoder(io.LimitReader(r, int64(maxAnswer))).Decode(&a); err != nil {
		return Result{}, fmt.Errorf("no result from the server: %w", err)
	}
	clean := func(text string) string { return report.Clean(text[:min(len(text), maxNoteLength)]) }
	if a.Error != "" {
		return Result{}, fmt.Errorf("at the server: %s", clean(a.Error))
	}
	if units.Bytes(len(a.Result)) > maxResult {
		return Result{}, fmt.Errorf("the server's result is over %v", maxResult)
	}
	// The first release does not say whether a result is reliable, which leaves it to the interval.
	result := Result{Bandwidth: Bandwidth{Reliable: true}}
	if err := json.Unmarshal(a.Result, &result); err != nil {
		return Result{}, fmt.Errorf("no result from the server: %w", err)
	}
	result.Bandwidth, result.Stamps = result.judged(), clean(result.Stamps)
	result.Hops, result.Notes = result.Hops[:min(len(result.Hops), maxHops)], result.Notes[:min(len(result.Notes), maxNotes)]
	for i, note := range result.Notes {
		result.Notes[i] = clean(note)
	}
	for train, err := range traincsv.Read(strings.NewReader(a.Trains)) {
		if err != nil {
			return Result{}, fmt.Errorf("the server's trains: %w", err)
		}
		result.Trains = append(result.Trains, train.Probes)
	}
	return result, nil
}

// Serve is the service.Handler of the probe service.
func Serve(ctx context.Context, s *service.Session) error {
	var asked request
	if err := s.Params(&asked); err != nil {
		return err
	}
	longest := min(cmp.Or(s.MaxTest, maxReverseTime), maxReverseTime)
	switch o := asked.Options; {
	case s.MaxTest > 0 && o.MaxTime > s.MaxTest:
		return fmt.Errorf("it allows tests of at most %s", s.MaxTest)
	case !asked.Reverse:
	case o.MaxTime > longest || o.MaxBytes > maxReverseBytes:
		return fmt.Errorf("it sends probes for at most %s and %v", longest, maxReverseBytes)
	case o.Validate() != nil:
		return o.Validate()
	}
	if err := s.Accept(); err != nil {
		return err
	}
	s.Note("reverse", asked.Reverse)
	if !asked.Reverse {
		return s.Conn.Discard()
	}
	ctx, cancel := context.WithTimeoutCause(ctx, longest, errors.New("the measurement took too long"))
	defer cancel()
	result, err := (&connPath{conn: s.Conn, borrow: s.Borrow}).measure(ctx, asked.Options)
	s.Note("probe_bytes", int64(result.Bytes))
	if err != nil {
		return json.NewEncoder(s.Conn).Encode(answer{Error: err.Error()})
	}
	var trains strings.Builder
	_ = traincsv.NewWriter(&trains).Write(result.Trains...) // a Builder never fails
	return json.NewEncoder(s.Conn).Encode(answer{Result: result, Trains: trains.String()})
}

// connPath is the Path of a real connection.
type connPath struct {
	conn  *engine.Conn
	start time.Time
	// borrow, on a server, asks for the memory that probes take until the answer is sent.
	borrow func(bytes int64) bool
}

func (p *connPath) measure(ctx context.Context, o Options) (Result, error) {
	p.start = time.Now()
	result, err := Measure(ctx, p, o)
	result.Stamps = p.conn.Stats().PeerStamp.String()
	return result, err
}

func (p *connPath) Probe(ctx context.Context, probes []transport.Probe) error {
	if p.borrow != nil && !p.borrow(int64(len(probes))*memoryPerProbe) {
		return errors.New("it is at its memory limit; try again later")
	}
	return p.conn.Probe(ctx, probes)
}

func (p *connPath) Now() units.Time { return units.Time(time.Since(p.start)) }

func (p *connPath) Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// MTU rises while the connection searches for it, which it does beside the first bursts.
func (p *connPath) MTU() int { return p.conn.Stats().Local.MTU }

func (p *connPath) MaxRate() units.Rate { return p.conn.Stats().MaxRate }
