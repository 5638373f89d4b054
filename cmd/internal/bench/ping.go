package bench

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/cmd/internal/service"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/transport"
)

const (
	pingEvery = 20 * time.Millisecond
	// The idle path is measured until there are idleSamples, or for idlePatience.
	idleSamples  = 10
	idlePatience = 5 * time.Second
)

// pinger is a light flow beside the transfer: a session of its own, which sends a
// byte at a time and takes the round trips from their ACKs. Any server can answer it.
type pinger struct {
	conn      *engine.Conn
	free      func()
	delivered int64
	// idle is in milliseconds; loaded, in seconds against the time since the load began.
	idle    []float64
	loaded  report.Series
	stop    chan struct{}
	running sync.WaitGroup
}

// startPinger opens the session and measures the idle path.
func startPinger(ctx context.Context, a *cli.App, c *cli.Client) (*pinger, error) {
	p := &pinger{stop: make(chan struct{}), free: func() {}}
	own := service.Client{Workers: c.Workers, Server: c.Server, Key: c.Key, CC: "cubic", KeepController: c.KeepController}
	// With a source port of its own, it is another flow to a fair queue on the path.
	if c.Info.IO == "udp" {
		ports, err := a.OpenPorts(ctx, cli.PortRequest{Peer: c.Server.Addr()})
		if err != nil {
			return nil, err
		}
		own.Workers, p.free = cli.StartWorkers(ports, transport.Config{})
	}
	// The server reads until we close, whatever length of test is asked for.
	var err error
	if p.conn, err = own.Open(ctx, service.Bench, service.BenchParams{Duration: pingEvery}); err != nil {
		p.free()
		return nil, err
	}
	p.delivered = int64(p.conn.Stats().Delivered)
	start := time.Now()
	p.ping(func(rtt time.Duration) bool {
		if rtt > 0 {
			p.idle = append(p.idle, cli.Millis(rtt))
		}
		return len(p.idle) < idleSamples && time.Since(start) < idlePatience
	})
	return p, nil
}

func (p *pinger) close() {
	_ = p.conn.Close() // Its figures are in hand.
	p.free()
}

// ping sends a byte at a time until each returns false. each gets the latest round trip, or
// zero if there is no new one.
func (p *pinger) ping(each func(rtt time.Duration) bool) {
	ticker := time.NewTicker(pingEvery)
	defer ticker.Stop()
	for more := true; more; {
		if _, err := p.conn.Write([]byte{0}); err != nil {
			return
		}
		select {
		case <-p.stop:
			return
		case <-ticker.C:
		}
		var rtt time.Duration
		if stats := p.conn.Stats(); int64(stats.Delivered) > p.delivered {
			p.delivered, rtt = int64(stats.Delivered), stats.Local.RTT
		}
		more = each(rtt)
	}
}

// underLoad goes on measuring until finish.
func (p *pinger) underLoad() {
	// What was sent before the load says nothing about it.
	stats, start := p.conn.Stats(), time.Now()
	p.delivered = int64(stats.Delivered + stats.Undelivered)
	p.running.Go(func() {
		p.ping(func(rtt time.Duration) bool {
			if rtt > 0 {
				p.loaded.Add(time.Since(start).Seconds(), rtt.Seconds())
			}
			return true
		})
	})
}

func (p *pinger) finish() *pingResult {
	close(p.stop)
	p.running.Wait()
	loaded := make([]float64, len(p.loaded.Y))
	for i, seconds := range p.loaded.Y {
		loaded[i] = 1000 * seconds
	}
	return &pingResult{Idle: roundTripsOf(p.idle), Loaded: roundTripsOf(loaded), loaded: p.loaded}
}

// pingResult has nil for a part that was too short to give a sample.
type pingResult struct {
	Idle   *roundTrips `json:"idle_ms"`
	Loaded *roundTrips `json:"loaded_ms"`
	loaded report.Series
}

type roundTrips struct {
	Samples int     `json:"samples"`
	Min     float64 `json:"min"`
	P50     float64 `json:"p50"`
	P95     float64 `json:"p95"`
	Max     float64 `json:"max"`
}

func roundTripsOf(millis []float64) *roundTrips {
	if len(millis) == 0 {
		return nil
	}
	slices.Sort(millis)
	at := func(share float64) float64 { return stat.Quantile(share, stat.Empirical, millis, nil) }
	return &roundTrips{len(millis), at(0), at(0.5), at(0.95), at(1)}
}

func (r *roundTrips) median() string {
	if r == nil {
		return "not measured"
	}
	return fmt.Sprintf("%.3f ms", r.P50)
}

func (r *pingResult) write(w io.Writer) {
	fmt.Fprintf(w, "A light flow's median RTT: %s idle, %s under load", r.Idle.median(), r.Loaded.median())
	if r.Loaded != nil {
		fmt.Fprintf(w, " (95%% %.3f ms, worst %.3f ms)", r.Loaded.P95, r.Loaded.Max)
	}
	fmt.Fprintln(w, ".")
}

func (r *pingResult) addTo(page *report.Page) {
	page.Figures = append(page.Figures, report.Fact{Name: "Light flow, idle", Value: r.Idle.median()}, report.Fact{Name: "Under load", Value: r.Loaded.median()})
	loaded, idle := r.loaded, report.Series{Name: "Idle, median", Kind: report.Reference}
	if loaded.Name = "Under load"; r.Idle != nil && r.Loaded != nil {
		idle.Add(0, r.Idle.P50/1000)
		idle.Add(loaded.X[len(loaded.X)-1], r.Idle.P50/1000)
	}
	page.Plots = append(page.Plots, report.Plot{
		Title: "Round-trip time of a light flow", Caption: "What the transfer does to the delay of other traffic on the path.",
		X: report.Axis{Label: "Time", Unit: "s"}, Y: report.Axis{Label: "RTT", Unit: "s"}, Series: []report.Series{loaded, idle},
	})
}
