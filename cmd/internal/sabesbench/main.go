// Command sabesbench scores the SABES methods under the conditions of Ciaccia's
// thesis, for the performance page. It runs in virtual time, and only prints.
package main

import (
	"fmt"
	"log"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/tcpsim"
)

// Each row is this many runs, with seeds from firstSeed.
const runs, firstSeed = 3, 100

func main() {
	fmt.Println("| TCP flows | Cross | RTT | sabes | sabes-nn | sabes-kde |\n|---|---|---|---|---|---|")
	var validation [3]tcpsim.Score
	for _, flows := range []int{1, 50} {
		for _, load := range []float64{0.2, 0.5, 0.9} {
			for _, rtt := range []time.Duration{20 * time.Millisecond, 140 * time.Millisecond} {
				var row [3]tcpsim.Score
				for run := range uint64(runs) {
					scores, err := tcpsim.Dumbbell{Flows: flows, RTT: rtt, Load: load, Duration: 20 * time.Second, Seed: firstSeed + run}.Score(nil)
					if err != nil {
						log.Fatal(err)
					}
					if pool(&row, scores); flows > 1 && load >= 0.5 {
						pool(&validation, scores)
					}
				}
				printRow(fmt.Sprintf("%d | %.0f%% | %d ms", flows, 100*load, rtt.Milliseconds()), row)
			}
		}
	}
	printRow("50 | 50% and 90% | Both", validation)
}

func pool(into *[3]tcpsim.Score, scores []tcpsim.Score) {
	for i, s := range scores {
		if into[i].Estimates += s.Estimates; s.Estimates > 0 {
			into[i].Error += (s.Error - into[i].Error) * float64(s.Estimates) / float64(into[i].Estimates)
		}
	}
}

func printRow(label string, scores [3]tcpsim.Score) {
	fmt.Printf("| %s |", label)
	for _, s := range scores {
		if s.Estimates == 0 {
			fmt.Print(" none |")
		} else {
			fmt.Printf(" %.1f%% (%d) |", 100*s.Error, s.Estimates)
		}
	}
	fmt.Println()
}
