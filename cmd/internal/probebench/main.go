// Command probebench prints the simulated tables on path measurement, as
// Markdown. Its argument is "trains", "paths", "rough", "drawn" or "capacity".
package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

func main() {
	tables := map[string]func() error{"trains": trainsTable, "paths": pathsTable, "rough": roughTable, "drawn": drawnTable, "capacity": capacityTable}
	if len(os.Args) != 2 || tables[os.Args[1]] == nil {
		fmt.Fprintln(os.Stderr, "usage: probebench trains|paths|rough|drawn|capacity")
		os.Exit(2)
	}
	if err := tables[os.Args[1]](); err != nil {
		fmt.Fprintln(os.Stderr, "probebench:", err)
		os.Exit(1)
	}
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func header(title, about string, columns ...string) {
	fmt.Printf("## %s\n\n%s\n\n", title, about)
	row(columns...)
	fmt.Println(strings.Repeat("|---", len(columns)) + "|")
}

func hop(rate units.Rate, load float64, pattern link.Pattern, delay time.Duration) link.Hop {
	return link.Hop{Rate: rate, Delay: delay, Cross: link.Cross{Pattern: pattern, Rate: rate * units.Rate(load)}}
}

func coalescing(period time.Duration) link.Receiver {
	return link.Receiver{Coalesce: period, Spacing: 150 * time.Nanosecond, Jitter: 10 * time.Nanosecond}
}
