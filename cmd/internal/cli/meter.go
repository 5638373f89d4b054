package cli

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// sampleEvery is the step of a transfer's plots. Ten samples make an interval.
const sampleEvery = 100 * time.Millisecond

// meter watches the connections of one transfer.
type meter struct {
	Client    *Client
	conns     []*engine.Conn
	receiving bool
	start     time.Time
	before    units.Bytes // stream bytes that belong to the request
	stop      chan struct{}
	running   sync.WaitGroup

	goodput, available, rtt, loss report.Series
}

// sample is a transfer's totals at one time, as its sender counts them.
type sample struct {
	elapsed time.Duration
	bytes   units.Bytes
	transport.Sending
	maxMTU int
}

// StartMeter begins timing. If it is not nil, each is called every second.
func StartMeter(c *Client, conns []*engine.Conn, receiving bool, each func(Result)) *meter {
	m := &meter{Client: c, conns: conns, receiving: receiving, stop: make(chan struct{})}
	for _, conn := range conns {
		if stats := conn.Stats(); receiving {
			m.before += stats.Received - stats.Unread
		} else {
			m.before += stats.Delivered + stats.Undelivered
		}
	}
	m.start = time.Now()
	m.running.Go(func() {
		var last, lastShown sample
		for ticker := time.Tick(sampleEvery); ; {
			select {
			case <-m.stop:
				return
			case <-ticker:
			}
			now := m.sample()
			m.plot(now.since(last))
			if last = now; each != nil && now.elapsed/time.Second > lastShown.elapsed/time.Second {
				each(now.since(lastShown))
				lastShown = now
			}
		}
	})
	return m
}

func (m *meter) sample() sample {
	total := sample{bytes: -m.before}
	for i, conn := range m.conns {
		stats := conn.Stats()
		moved, s := stats.Delivered, stats.Local
		if m.receiving {
			if moved, s = stats.Received, stats.Remote; s.MinRTT == 0 {
				s.RTT, s.MinRTT, s.P95RTT, s.MTU = stats.Local.RTT, stats.Local.MinRTT, stats.Local.P95RTT, stats.Local.MTU
			}
		}
		total.bytes += moved
		if i == 0 {
			total.Sending, total.maxMTU = s, stats.MaxMTU
			continue
		}
		total.Packets, total.Lost = total.Packets+s.Packets, total.Lost+s.Lost
		total.Available += s.Available
		total.MinRTT, total.P95RTT = min(total.MinRTT, s.MinRTT), max(total.P95RTT, s.P95RTT)
	}
	total.elapsed, total.bytes = time.Since(m.start), max(total.bytes, 0)
	return total
}

func (m *meter) plot(step TransferInterval) {
	m.goodput.Add(step.Seconds, float64(step.Goodput))
	if step.Available > 0 {
		m.available.Add(step.Seconds, float64(step.Available))
	}
	m.rtt.Add(step.Seconds, step.RTT/1e3)
	m.loss.Add(step.Seconds, Percent(step.PacketsLost, step.PacketsSent))
}

// Finish stops the clock and calls closing, which is to close the connections:
// only then has a sender at the far end given its last figures.
func (m *meter) Finish(closing func()) TransferResult {
	timed := m.sample()
	close(m.stop)
	m.running.Wait()
	closing()
	final := m.sample()
	return TransferResult{
		Bytes: timed.bytes, Seconds: timed.elapsed.Seconds(), Goodput: units.RateOf(timed.bytes, timed.elapsed),
		PacketsSent: final.Packets, PacketsLost: final.Lost, RTTMin: Millis(final.MinRTT), RTTP95: Millis(final.P95RTT),
		CC: m.Client.CC, IO: m.Client.Info.IO, Pacing: m.Client.Info.Pacing, MTU: final.MTU,
		Sending: final.Sending, maxMTU: final.maxMTU, Meter: m,
	}
}

// TransferInterval is one step of a transfer. Seconds is where it ends.
type TransferInterval struct {
	Seconds     float64     `json:"seconds"`
	Bytes       units.Bytes `json:"bytes"`
	Goodput     units.Rate  `json:"goodput_bps"`
	Available   units.Rate  `json:"available_bps,omitempty"`
	PacketsSent int64       `json:"packets_sent"`
	PacketsLost int64       `json:"packets_lost"`
	RTT         float64     `json:"rtt_ms"`
}

func (s sample) since(last sample) TransferInterval {
	return TransferInterval{
		Seconds: s.elapsed.Seconds(), Bytes: s.bytes - last.bytes, Goodput: units.RateOf(s.bytes-last.bytes, s.elapsed-last.elapsed),
		PacketsSent: s.Packets - last.Packets, PacketsLost: max(s.Lost-last.Lost, 0), RTT: Millis(s.RTT), Available: s.Available,
	}
}

func (r TransferInterval) Text(w io.Writer) {
	fmt.Fprintf(w, "%5.1f s  %11s goodput  %6d lost  RTT %.3f ms\n", r.Seconds, r.Goodput, r.PacketsLost, r.RTT)
}

func Millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func Percent(part, whole int64) float64 { return 100 * float64(part) / float64(max(whole, 1)) }
