package edgecmd

import (
	"strconv"

	"github.com/byteclock/byteclock/engine/edge"
	"github.com/byteclock/byteclock/internal/metrics"
)

func collectEdge(s *metrics.Scrape, stats edge.Stats) {
	s.Gauge("edge_tracked_connections", "Connections in the flow table.", float64(stats.Tracked))
	s.Counter("edge_refused_connections_total", "Handshakes that found the flow table full.", float64(stats.Refused))
	s.Counter("edge_host_drops_total", "Frames lost in this host's ports.", float64(stats.HostDrops))
	for d, lane := range stats.Lanes {
		way := []string{"direction", edge.Direction(d).String()}
		s.Gauge("edge_capacity_bps", "Wire rate of the link; 0 while unknown.", float64(lane.Capacity), way...)
		s.Gauge("edge_unmanaged_bps", "Wire rate of the traffic that no window can slow.", float64(lane.Unmanaged), way...)
		s.Counter("edge_frames_total", "Frames forwarded.", float64(lane.Frames), way...)
		s.Counter("edge_bytes_total", "Wire bytes forwarded.", float64(lane.Bytes), way...)
		s.Counter("edge_windows_lowered_total", "Acknowledgements of this direction's data that were changed.", float64(lane.Lowered), way...)
		s.Counter("edge_segments_marked_total", "Data segments that were given an ECN mark.", float64(lane.Marked), way...)
		for _, class := range lane.Classes {
			labels := append([]string{"class", class.Name}, way...)
			s.Gauge("edge_class_share", "Configured share, from 0 to 1.", class.Share, labels...)
			s.Gauge("edge_class_flows", "Connections that are sending.", float64(class.Flows), labels...)
			s.Counter("edge_class_bytes_total", "Wire bytes of data segments.", float64(class.Bytes), labels...)
		}
		for _, flow := range lane.Flows {
			labels := append([]string{
				"from", flow.From.String(), "to", flow.To.String(), "vlan", strconv.Itoa(int(flow.VLAN)), "class", flow.Class,
			}, way...)
			s.Gauge("edge_flow_bps", "Wire rate of one of the fastest flows.", float64(flow.Rate), labels...)
			s.Gauge("edge_flow_allotted_bps", "Wire rate that the flow may take.", float64(flow.Allotted), labels...)
			s.Gauge("edge_flow_window_bytes", "Receive window that the sender sees.", float64(flow.Window), labels...)
			s.Gauge("edge_flow_rtt_seconds", "Smoothed round-trip time.", flow.RTT.Seconds(), labels...)
		}
	}
}
