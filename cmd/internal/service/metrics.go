package service

import (
	"github.com/byteclock/byteclock/internal/metrics"
	"github.com/byteclock/byteclock/internal/units"
)

// Labels never hold a peer's text, so a peer cannot grow the totals.
type (
	sessionLabels struct{ service, outcome string }
	byteLabels    struct {
		key       string
		direction int
	}
)

type totals struct {
	sessions      map[sessionLabels]int64
	bytes         map[byteLabels]units.Bytes
	packets, lost int64
}

func newTotals() totals {
	return totals{sessions: map[sessionLabels]int64{}, bytes: map[byteLabels]units.Bytes{}}
}

// Collect reports the server's metrics.
func (s *Server) Collect(scrape *metrics.Scrape) {
	var rejected, sendDrops, receiveDrops uint64
	for _, worker := range s.workers {
		info, count := worker.Info()
		rejected, sendDrops, receiveDrops = rejected+count, sendDrops+info.SendDrops, receiveDrops+info.ReceiveDrops
	}
	scrape.Counter("packets_rejected_total", "Packets that were malformed, forged, replayed or for no session.", float64(rejected))
	const dropsHelp = "Packets dropped inside this host."
	scrape.Counter("port_drops_total", dropsHelp, float64(sendDrops), "direction", "sent")
	scrape.Counter("port_drops_total", dropsHelp, float64(receiveDrops), "direction", "received")
	scrape.Gauge("memory_claimed_bytes", "What sessions hold of the memory budget.", float64(s.quotas.memory.Held()))

	s.mu.Lock()
	defer s.mu.Unlock()
	scrape.Gauge("sessions", "Sessions that are running.", float64(len(s.sessions)))
	scrape.Counter("packets_sent_total", "Data packets sent.", float64(s.totals.packets))
	scrape.Counter("packets_lost_total", "Data packets sent that were lost.", float64(s.totals.lost))
	for labels, count := range s.totals.sessions {
		scrape.Counter("sessions_total", "Sessions that have ended.", float64(count), "service", labels.service, "outcome", labels.outcome)
	}
	for labels, bytes := range s.totals.bytes {
		direction := [...]string{sending: "sent", receiving: "received"}[labels.direction]
		scrape.Counter("bytes_total", "Stream bytes delivered.", float64(bytes), "key", labels.key, "direction", direction)
	}
}
