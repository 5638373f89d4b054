package estimator_test

import (
	"fmt"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/pacer"
)

// Four rates from 5 Gb/s up cross a 10 Gb/s link that has 6 Gb/s free.
func ExampleBASS() {
	train := throughFluid(risingRates(5e9, 1.15, 4, 16), 10e9, 6e9)
	estimate, _ := new(estimator.BASS).Estimate(train)
	fmt.Printf("%.0f Gb/s, %v the train's range\n", estimate.Rate/1e9, estimate.Bound)
	// Output: 6 Gb/s, within the train's range
}

func ExampleLearned() {
	train := throughFluid(risingRates(5e9, 1.15, 4, 16), 10e9, 6e9)
	estimate, _ := estimator.NewLearned(nil).Estimate(train)
	fmt.Printf("%.0f Gb/s\n", estimate.Rate/1e9)
	// Output: 6 Gb/s
}

// Pairs leave 12 µs apart. Two in three meet cross traffic, and the receiver's clock runs 200 ppm fast.
func ExamplePPDD() {
	var ppdd estimator.PPDD
	for i := range pacer.Time(90) {
		sent := i * 10_000_000
		arrived, crossTraffic := sent+sent/5000, i%3*25_000
		ppdd.Add([]estimator.Probe{
			{Sent: sent, Arrived: arrived, Size: 1500},
			{Sent: sent + 12_000, Arrived: arrived + 40_000 + crossTraffic, Size: 1500},
		})
	}
	capacity, _, _ := ppdd.Capacity()
	fmt.Println(capacity.Rate)
	// Output: 300 Mb/s
}
