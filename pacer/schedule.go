package pacer

import "github.com/byteclock/byteclock/internal/units"

// Schedule orders flows that share a link by their next departure; among equal
// times the lowest flow is first. Flows are small non-negative integers. It
// allocates only on meeting a flow higher than any before. The zero Schedule
// is empty and ready.
type Schedule struct {
	heap []entry
	// place holds each flow's index in heap plus one, or zero if it is absent.
	place []int
}

type entry struct {
	at   units.Time
	flow int
}

func (e entry) before(other entry) bool {
	return e.at < other.at || e.at == other.at && e.flow < other.flow
}

// Len returns the number of flows in the schedule.
func (s *Schedule) Len() int { return len(s.heap) }

// Peek returns the flow that departs first and its time. An empty schedule
// returns -1 and the instant that never comes.
func (s *Schedule) Peek() (flow int, at units.Time) {
	if len(s.heap) == 0 {
		return -1, units.Never
	}
	return s.heap[0].flow, s.heap[0].at
}

// Set adds a flow, or moves it if it is there already.
func (s *Schedule) Set(flow int, at units.Time) {
	for flow >= len(s.place) {
		s.place = append(s.place, 0)
	}
	if s.place[flow] == 0 {
		s.heap = append(s.heap, entry{})
		s.place[flow] = len(s.heap)
	}
	s.settle(s.place[flow]-1, entry{at, flow})
}

// Remove takes a flow out, if it is there.
func (s *Schedule) Remove(flow int) {
	if flow >= len(s.place) || s.place[flow] == 0 {
		return
	}
	hole, end := s.place[flow]-1, len(s.heap)-1
	last := s.heap[end]
	s.heap, s.place[flow] = s.heap[:end], 0
	if hole < end {
		s.settle(hole, last)
	}
}

// settle moves a hole in the heap up or down until e fits it.
func (s *Schedule) settle(hole int, e entry) {
	for hole > 0 && e.before(s.heap[(hole-1)/2]) {
		parent := (hole - 1) / 2
		s.put(hole, s.heap[parent])
		hole = parent
	}
	for child := 2*hole + 1; child < len(s.heap); child = 2*hole + 1 {
		if child+1 < len(s.heap) && s.heap[child+1].before(s.heap[child]) {
			child++
		}
		if !s.heap[child].before(e) {
			break
		}
		s.put(hole, s.heap[child])
		hole = child
	}
	s.put(hole, e)
}

func (s *Schedule) put(index int, e entry) {
	s.heap[index] = e
	s.place[e.flow] = index + 1
}
