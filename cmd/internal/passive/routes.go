package passive

// The two directions of a connection often differ in their MPLS labels or
// tunnel numbers, and sometimes only one is tagged. Their sequence numbers show
// that they belong together.

import (
	"slices"

	"github.com/byteclock/byteclock/internal/dissect"
)

const (
	// maxOneWay is how many connections with the same ends may await their other direction.
	maxOneWay = 16
	// inFlight is more than a connection has unacknowledged.
	inFlight = 1 << 26
)

// join gives a segment on a new route to the connection that it answers, if any.
// The likeliest is one in the same network, then a plain one, then the oldest.
func (t *table) join(ends endpoints, s *segment, side int) (found *connection) {
	if s.route != (dissect.Route{}) {
		if c := t.connections[key{ends: ends}]; c != nil && c.answeredBy(s, side) {
			found = c
		}
	}
	for _, c := range t.oneWay[ends] {
		if same := c.routes[0].Network == s.route.Network; c.answeredBy(s, side) && (same || found == nil) {
			if found = c; same {
				break
			}
		}
	}
	if found != nil {
		t.stopAwaiting(found)
		found.routes[1], t.connections[key{ends, s.route}] = s.route, found
	}
	return found
}

func (c *connection) answeredBy(s *segment, side int) bool {
	distance := s.ack.minus(c.streams[1-side].next)
	return c.streams[side].packets == 0 && s.has(flagACK) && max(distance, -distance) < inFlight
}

func (t *table) awaitReverse(c *connection) {
	if c.routes[0] == (dissect.Route{}) {
		return
	}
	waiting := append(t.oneWay[c.ends], c)
	t.oneWay[c.ends] = slices.Delete(waiting, 0, max(len(waiting)-maxOneWay, 0))
}

func (t *table) stopAwaiting(c *connection) {
	if c.routes[0] == (dissect.Route{}) {
		return
	}
	if t.oneWay[c.ends] = slices.DeleteFunc(t.oneWay[c.ends], func(other *connection) bool { return other == c }); len(t.oneWay[c.ends]) == 0 {
		delete(t.oneWay, c.ends)
	}
}
