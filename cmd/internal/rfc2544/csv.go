package rfc2544

import (
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
)

// writeCSV writes a row for each size. No cell holds a user's text.
func (r *result) writeCSV(w io.Writer) error {
	number := func(value float64) string { return strconv.FormatFloat(math.Round(value*1e3)/1e3, 'f', -1, 64) }
	rows := [][]string{{
		"size", "imix", "throughput_bps", "throughput_pps", "link_pps", "limited_by", "loss_ratio",
		"latency_min_us", "latency_p50_us", "latency_p99_us", "latency_p999_us", "latency_max_us", "latency_mean_us",
		"burst_frames", "burst_at_least", "repeated_trials",
	}}
	for load := 100; load > 0; load -= 10 {
		rows[0] = append(rows[0], fmt.Sprint("loss_ratio_at_", load))
	}
	for _, s := range r.Sizes {
		latency, burst := make([]string, 6), make([]string, 2)
		if l := s.Latency; l != nil {
			latency = []string{number(l.Min), number(l.P50), number(l.P99), number(l.P999), number(l.Max), number(s.MeanLatency)}
		}
		if b := s.Burst; b != nil {
			burst = []string{number(b.Frames), strconv.FormatBool(b.AtLeast)}
		}
		row := slices.Concat([]string{
			strconv.Itoa(s.Size), strconv.FormatBool(s.IMIX), number(float64(s.Throughput)), number(s.ThroughputPPS), number(s.LinkPPS),
			s.Limit, fmt.Sprint(s.LossRatio),
		}, latency, burst, []string{strconv.Itoa(s.Repeated)})
		for load := 100.0; load > 0; load -= 10 {
			cell := ""
			if ratio, tried := s.lossAt(load); tried {
				cell = fmt.Sprint(ratio)
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	if err := csv.NewWriter(w).WriteAll(rows); err != nil {
		return fmt.Errorf("--csv: %w", err)
	}
	return nil
}
