package pacer_test

import (
	"fmt"

	"github.com/byteclock/byteclock/pacer"
)

func ExampleClock() {
	var clock pacer.Clock
	clock.Advance(9038, 10e9)
	fmt.Println(clock.At(), "ns", clock.Picos(), "ps")
	// Output: 7230 ns 400 ps
}

func ExampleSchedule() {
	var schedule pacer.Schedule
	schedule.Set(0, 500)
	schedule.Set(1, 200)
	fmt.Println(schedule.Peek())
	// Output: 1 200
}

func ExampleTrain_Rates() {
	fmt.Println(pacer.DefaultTrain().Rates(nil, 1e9))
	// Output: [820.8 Mb/s 943.9 Mb/s 1.086 Gb/s 1.248 Gb/s]
}
