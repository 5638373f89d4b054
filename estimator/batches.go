package estimator

// A receiver that coalesces interrupts stamps a whole batch at once. One fact
// survives: the interrupt came after the batch's last probe and before the next
// batch's first. That pins the delay there to within half a gap.

const (
	// batchedBelow is the receive gap, over the send gap, of a probe stamped with the one before.
	batchedBelow = 0.5
	// coalescedAbove is the share of such probes from which a train counts as coalesced.
	coalescedAbove = 0.45
	// spikeAbove is the same ratio for the first probe of a batch. Between the
	// two lies a hiccup within a batch.
	spikeAbove = 1.2
)

// addBatches describes the batches, if there are any, and then replaces every
// delay by the line through those that the interrupts pin.
func (d *describer) addBatches() {
	points := d.points
	d.pins = d.pins[:0]
	opening := points[0]
	var openingDelays, batched float64
	for i, p := range points[1:] {
		before := points[i]
		send := p.sent - before.sent
		receive := send + p.delay - before.delay
		batched += indicator(receive < batchedBelow*send)
		if receive > spikeAbove*send {
			// Some receivers close a batch at its first stamp, and some at its last.
			closed := (opening.sent + opening.delay + before.sent + before.delay) / 2
			between := (before.sent + p.sent) / 2
			d.pins = append(d.pins, point{sent: between, delay: closed - between})
			openingDelays += opening.delay
			opening = p
		}
	}
	pins := d.pins
	if len(pins) < 2 || batched < coalescedAbove*float64(len(points)-1) {
		d.add(0, 0, 0, 0, 0, 0)
		return
	}
	first, last := pins[0], pins[len(pins)-1]
	period := (last.sent - first.sent) / float64(len(pins)-1)
	// The train ends before its last batch does, so that batch gives only limits.
	closing := (opening.sent+opening.delay+1+points[len(points)-1].delay)/2 - 1
	d.add(period, first.sent, last.sent, closing-last.delay, opening.delay-last.delay-period, opening.delay-openingDelays/float64(len(pins)))

	least, next := closing, 1
	for i := range points {
		p := &points[i]
		for next < len(pins)-1 && pins[next].sent < p.sent {
			next++
		}
		from, to := pins[next-1], pins[next]
		p.delay = from.delay + (to.delay-from.delay)*max(p.sent-from.sent, 0)/(to.sent-from.sent+tiny)
		if p.sent > last.sent {
			p.delay = min(max(p.delay, last.delay), closing)
		}
		least = min(least, p.delay)
	}
	for i := range points {
		points[i].delay -= least
	}
}
