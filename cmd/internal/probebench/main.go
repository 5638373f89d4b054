// Command probebench prints the simulated tables on path measurement, as
// Markdown. Its argument is "trains", "paths", "rough", "drawn" or "capacity".
package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/byteclock/byteclock/engine/link"
	"github.com/byteclock/byteclock/internal/units"
)

// The flags are for checking a change on other seeds than those of the stored tables.
var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of each row")
	scale     = flag.Int("scale", 1, "multiplies the runs of each row")
	only      = flag.String("only", "", "leave out the rows whose names lack this `text`")
	modelPath = flag.String("model", "", "`file` from \"byteclock train\", for the table of trains")
)

func main() {
	flag.Parse()
	tables := map[string]func() error{"trains": trainsTable, "paths": pathsTable, "rough": roughTable, "drawn": drawnTable, "capacity": capacityTable}
	table := tables[flag.Arg(0)]
	if flag.NArg() != 1 || table == nil || *scale < 1 {
		fmt.Fprintln(os.Stderr, "usage: probebench [-seed N] [-scale N] [-only TEXT] [-model FILE] trains|paths|rough|drawn|capacity")
		os.Exit(2)
	}
	if err := table(); err != nil {
		fmt.Fprintln(os.Stderr, "probebench:", err)
		os.Exit(1)
	}
}

func wanted(row string) bool { return strings.Contains(row, *only) }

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
