// Simbench prints the simulated congestion-control figures as Markdown, for
// scripts/bench. Its arguments name the tables to print.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/engine/sim"
	"github.com/byteclock/byteclock/internal/units"
)

var seeds = flag.Int("seeds", 3, "runs behind each figure that depends on chance")

var tables = map[string]func(){
	"loss": lossTable, "bursty": burstyTable, "queue": queueTable, "steps": stepTable, "fairness": fairnessTable,
	"tcp": tcpTable, "range": rangeTable, "fast": fastTable, "policer": policerTable, "cubic": cubicTable,
	"paper": paperTables, "drawn": drawnTable, "crowd": crowdTable,
}

func main() {
	log.SetFlags(0)
	flag.Parse()
	for _, name := range flag.Args() {
		table, ok := tables[name]
		if !ok {
			log.Fatalf("simbench: no table %q", name)
		}
		table()
	}
}

func run(s sim.Scenario) sim.Result {
	result, err := sim.Run(context.Background(), s, nil)
	if err != nil {
		log.Fatalf("simbench: %v", err)
	}
	return result
}

// overSeeds returns, for each of the figures that measure gives, its value with every seed.
func overSeeds(s sim.Scenario, measure func(sim.Result) []float64) (figures [][]float64) {
	for s.Seed = range uint64(*seeds) {
		for i, value := range measure(run(s)) {
			if i == len(figures) {
				figures = append(figures, nil)
			}
			figures[i] = append(figures[i], value)
		}
	}
	return figures
}

// spread gives the mean and the range.
func spread(format string, values []float64) string {
	if len(values) == 1 {
		return fmt.Sprintf(format, values[0])
	}
	var sum float64
	for _, value := range values {
		sum += value
	}
	return fmt.Sprintf(format+" ("+format+"–"+format+")", sum/float64(len(values)), slices.Min(values), slices.Max(values))
}

func flows(names ...string) (flows []sim.Flow) {
	for _, name := range names {
		flows = append(flows, sim.Flow{CC: name})
	}
	return flows
}

func heading(title, note string, columns ...any) {
	fmt.Printf("\n### %s\n\n%s\n\n", title, note)
	row(columns...)
	fmt.Println(strings.Repeat("|---", len(columns)) + "|")
}

func row(cells ...any) {
	for _, cell := range cells {
		fmt.Printf("| %v ", cell)
	}
	fmt.Println("|")
}

func gbps(r units.Rate) string { return fmt.Sprintf("%.2f", float64(r/units.Gbps)) }

func percent(part, whole units.Rate) string { return fmt.Sprintf("%.1f%%", 100*float64(part/whole)) }

func lost(f sim.FlowPeriod) string { return fmt.Sprintf("%.3f%%", 100*f.LossRatio()) }
