package report

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/byteclock/byteclock/internal/units"
)

// WriteText writes the table in aligned columns, after an empty line.
func (t Table) WriteText(w io.Writer) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range append([][]string{nil, t.Columns}, t.Rows...) {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = Clean(cell)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	_ = table.Flush()
}

// Micros gives a time in microseconds to three figures or more, with its unit.
func Micros(micros float64) string {
	if micros >= 999.5 {
		return fmt.Sprintf("%.2f ms", micros/1000)
	}
	return strconv.FormatFloat(micros, 'g', 3, 64) + " µs"
}

// PPS gives a packet rate with its unit.
func PPS(pps float64) string { return strings.Replace(units.Rate(pps).String(), "b/s", "pps", 1) }

// Percent gives a ratio to three figures. It never rounds to all or nothing.
func Percent(ratio float64) string {
	percent, decimals := 100*ratio, 0
	if percent > 0 && percent < 100 {
		decimals = int(math.Ceil(max(2-math.Log10(percent), -math.Log10(100-percent))))
	}
	text := strconv.FormatFloat(percent, 'f', decimals, 64)
	if decimals > 0 {
		text = strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
	}
	return text + "%"
}
