package rfc2544

import (
	"fmt"
	"math"
	"time"

	"github.com/byteclock/byteclock/engine/gen"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
)

// result is what the command found. With Bidir, rates are for each direction.
type result struct {
	Sizes      []sizeResult `json:"sizes"`
	TX         string       `json:"tx"`
	RX         string       `json:"rx"`
	LinkRate   units.Rate   `json:"link_bps"`
	Bidir      bool         `json:"bidir"`
	Protocol   string       `json:"protocol"`
	Loss       float64      `json:"allowed_loss_ratio"`
	Resolution float64      `json:"resolution"`
	Trial      float64      `json:"trial_seconds"`
	Brief      float64      `json:"search_trial_seconds"`
	Seconds    float64      `json:"seconds"`
	IO         string       `json:"io"`
	Pacing     string       `json:"pacing"`
	Timestamps string       `json:"timestamps"`
	// LatencyIs says which definition of latency was used, as RFC 2544 demands.
	LatencyIs  string   `json:"latency_definition"`
	Departures []string `json:"departures_from_rfc"`

	flow gen.Flow
}

// sizeResult is the tests of one frame size.
type sizeResult struct {
	// Size is the mean, for IMIX.
	Size          int        `json:"size"`
	IMIX          bool       `json:"imix"`
	Throughput    units.Rate `json:"throughput_bps"`
	ThroughputPPS float64    `json:"throughput_pps"`
	LinkPPS       float64    `json:"link_pps"`
	// Limit is what held the throughput down: the device, the link or the tester.
	Limit       string       `json:"limited_by"`
	LossRatio   float64      `json:"loss_ratio"`
	Latency     *gen.Latency `json:"latency_us"`
	MeanLatency float64      `json:"latency_mean_us"`
	Histogram   []gen.Bin    `json:"latency_histogram_us"`
	Loss        []lossPoint  `json:"frame_loss"`
	Burst       *burst       `json:"back_to_back"`
	Notes       []string     `json:"notes"`
	Repeated    int          `json:"repeated_trials"`
	Trials      []trial      `json:"trials"`

	size size
}

type lossPoint struct {
	// Load is in per cent of the link's rate.
	Load      float64    `json:"load_percent"`
	Offered   units.Rate `json:"offered_bps"`
	LossRatio float64    `json:"loss_ratio"`
	asked     float64
}

// burst is the longest that lost nothing: the mean of the searches, and their deviation.
type burst struct {
	Frames    float64    `json:"frames"`
	Deviation float64    `json:"deviation"`
	Rate      units.Rate `json:"rate_bps"`
	// AtLeast means that no longer one was shown to fail.
	AtLeast bool `json:"at_least"`
}

const latencyDefinition = "Latency runs from a frame's first bit leaving the tester to its last bit arriving. On a real wire, " +
	"take off one frame time for RFC 1242's bit-forwarding latency, or two for its store-and-forward latency. It includes the tester's own ports."

func newSizeResult(s size, link units.Rate) sizeResult {
	return sizeResult{Size: int(math.Round(s.mean)), IMIX: s.imix(), LinkPPS: s.pps(link), size: s}
}

func newResult(s *session, flow gen.Flow) *result {
	r := &result{
		TX: s.rig.TX.Name, RX: s.rig.RX.Name, LinkRate: s.link, Bidir: s.bidir, Protocol: "UDP over IPv4",
		Loss: s.loss, Resolution: s.resolution, Trial: s.full.Seconds(), Brief: s.brief.Seconds(),
		IO: s.rig.TX.Info().IO, Pacing: s.rig.TX.Info().Pacing, Timestamps: s.rig.RX.Info().Stamp.String(),
		LatencyIs: latencyDefinition, flow: flow,
	}
	if flow.To.Is6() {
		r.Protocol = "UDP over IPv6"
	}
	const rfcTrial, rfcRest, rfcRepeats = time.Minute, 5 * time.Second, 50
	for _, departure := range []struct {
		applies bool
		text    string
	}{
		{s.full < rfcTrial, fmt.Sprintf("A rate is confirmed for %v, not 60 s (section 24).", s.full)},
		{s.loss > 0, fmt.Sprintf("A trial may lose %s of its frames, not none (26.1).", report.Percent(s.loss))},
		{true, "A trial also fails if the device's queue grows throughout it, since a longer one would lose frames (26.1)."},
		{true, "If a queue stands in the device at the rate found, and not one step lower, the lower rate is the throughput (26.1)."},
		{true, "Latency is that of every frame in one trial, not of one frame in each of twenty 120 s trials (26.2)."},
		{s.withLoss && s.brief < rfcTrial, fmt.Sprintf("Loss at each load is measured for %v, not 60 s (24, 26.3).", s.brief)},
		{s.withBurst && s.repeats < rfcRepeats, fmt.Sprintf("The longest burst is the mean of %d, not of 50 searches (26.4).", s.repeats)},
		{s.wait < longestWait, "The wait for the last frames is not fixed at 2 s (23), nor is a burst's trial 2 s long (26.4)."},
		{s.rest < rfcRest, fmt.Sprintf("The device rests for %v between trials, not 5 s (23).", s.rest)},
		{true, "No routing updates are sent (23). System recovery and reset are not tested (26.5, 26.6)."},
	} {
		if departure.applies {
			r.Departures = append(r.Departures, departure.text)
		}
	}
	return r
}
