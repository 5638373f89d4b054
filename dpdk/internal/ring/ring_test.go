package ring

import (
	"math"
	"runtime"
	"testing"
)

// The cursors start just short of their wrap. The consumer negates each value,
// and the producer must see every answer, in order.
func TestSlotsGoRoundAndComeBackAnswered(t *testing.T) {
	const total = 20_000
	ends, slots := new(Cursors), make([]int, 16)
	ends.head.Store(math.MaxUint32 - 100)
	ends.tail.Store(math.MaxUint32 - 100)
	producer, consumer := NewProducer(ends, slots), NewConsumer(ends, slots)
	go func() {
		for seen := 0; seen < total; runtime.Gosched() {
			for range consumer.Ready() {
				*consumer.Peek() *= -1
				consumer.Pop()
				seen++
			}
			consumer.Release()
		}
	}()
	for pushed, answered := 0, 0; answered < total; runtime.Gosched() {
		for pushed < total && producer.Used() < len(slots) {
			pushed++
			*producer.Push() = pushed
		}
		producer.Publish()
		for range producer.Consumed() {
			if answered++; *producer.At(0) != -answered {
				t.Fatalf("answer %d is %d", answered, *producer.At(0))
			}
			producer.Retire(1)
		}
	}
}
