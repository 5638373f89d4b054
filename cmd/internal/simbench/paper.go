package main

// The published figures are from tables 8.2, 8.5 and 8.7 of Yin's dissertation (2017).

import (
	"fmt"
	"log"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

func shipped(name string) (s sim.Scenario) {
	if err := tomlfile.Load("conf/sim/"+name+".toml", &s); err != nil {
		log.Fatalf("simbench: %v", err)
	}
	return s
}

func paperTables() {
	heading("rapid-paper: random loss (table 8.2)", "Goodput in Gb/s, with τ = 50 ms and η = 1/4.",
		"Loss", "rapid-paper", "Published", "cubic", "Published")
	for _, c := range []struct{ loss, rapid, cubic float64 }{
		{0, 9.33, 9.85}, {1e-5, 8.76, 1.20}, {1e-4, 4.51, 0.24}, {1e-3, 1.29, 0.07}, {1e-2, 0.01, 0.03},
	} {
		s := shipped("table-8.2")
		s.Loss = c.loss
		paper := run(s).Flows[0]
		s.Flows = flows("cubic")
		row(c.loss, gbps(paper.Goodput), c.rapid, gbps(run(s).Flows[0].Goodput), c.cubic)
	}

	both := func(s sim.Scenario) string {
		f := run(s).Flows[0]
		return fmt.Sprintf("%s, %s", gbps(f.Goodput), lost(f))
	}
	heading("rapid-paper: cross traffic (table 8.5)", "Goodput in Gb/s, and loss.",
		"Cross traffic", "rapid-paper", "Published", "cubic", "Published")
	for _, c := range [][3]string{
		{"cbr", "6.65, 0.000%", "3.58, 0.002%"}, {"smooth", "7.00, 0.000%", "3.25, 0.002%"}, {"bursty", "6.40, 0.013%", "2.51, 0.002%"},
	} {
		s := shipped("table-8.5")
		s.Cross = c[0]
		paper := both(s)
		s.Flows = flows("cubic")
		row(c[0], paper, c[1], both(s), c[2])
	}

	heading("rapid-paper: one mechanism removed (table 8.7)", "Goodput in Gb/s, and loss, beside bursty cross traffic.",
		"Scenario", "rapid-paper", "Published")
	for _, c := range [][2]string{
		{"full", "6.40, 0.013%"}, {"v1", "6.08, 0.070%"}, {"v2", "4.97, 3.141%"}, {"v3", "6.45, 0.008%"},
		{"v4", "6.00, 0.928%"}, {"v5-64", "6.17, 0.018%"}, {"v5-192", "6.13, 0.026%"},
	} {
		row("`table-8.7-"+c[0]+".toml`", both(shipped("table-8.7-"+c[0])), c[1])
	}
}
