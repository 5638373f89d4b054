package link

import (
	"math"

	"github.com/byteclock/byteclock/internal/units"
)

// hop is a first-in, first-out queue, so a packet's departure is known when it
// arrives and only the backlog need be kept. Times are nanoseconds since Start.
type hop struct {
	Hop
	now     float64
	backlog float64 // bytes not yet sent; below zero, a shaper's saved tokens
	tokens  float64 // the policer's
	rate    float64
	steps   []Step // those still to come
	stepAt  float64
	cross   crossSource
	random  random
	codel   codel
	medium

	// replay is a second copy of the cross traffic, kept at replayAt, from
	// which the available bandwidth is counted.
	origin, replay crossSource
	replayAt       float64
}

func newHop(config Hop, seed, index uint64) hop {
	if config.Buffer == 0 {
		config.Buffer = DefaultBuffer
	}
	cross := newCrossSource(config.Cross, newRandom(seed, 2*index+1))
	h := hop{
		Hop: config, backlog: -float64(config.Burst), tokens: float64(config.Policer.Burst),
		rate: perNano(config.Rate), random: newRandom(seed, 2*index+2),
		cross: cross, origin: cross, replay: cross,
	}
	h.awaitSteps(config.Steps)
	return h
}

func (h *hop) awaitSteps(steps []Step) {
	h.steps, h.stepAt = steps, math.Inf(1)
	if len(steps) > 0 {
		h.stepAt = float64(steps[0].At)
	}
}

// pass offers a packet at time t. It returns when the packet reaches the far
// end and how long it queued.
func (h *hop) pass(t, size float64) (arrival, queued float64, fate Fate) {
	for ; h.cross.next <= t; h.cross.pop() {
		h.drain(h.cross.next)
		h.admit(h.cross.size)
	}
	h.drain(t)
	queued = h.timeToSend(h.backlog)
	if fate = h.admit(size); fate != Delivered {
		return 0, 0, fate
	}
	if h.lost() {
		return 0, 0, Lost
	}
	leaves := h.timeToSend(h.backlog)
	if h.Trace != nil {
		queued = leaves // the wait for a turn is spent in the queue
	}
	return h.travel(h.now + leaves), queued, Delivered
}

func (h *hop) drain(until float64) {
	for h.stepAt <= until {
		h.drainSteadily(h.stepAt)
		h.rate = perNano(h.steps[0].Rate)
		h.awaitSteps(h.steps[1:])
	}
	h.drainSteadily(until)
}

func (h *hop) drainSteadily(until float64) {
	elapsed := until - h.now
	if elapsed <= 0 {
		return
	}
	sent := elapsed * h.rate
	if h.Trace != nil {
		sent = h.Trace.bytes(h.now, until)
	}
	h.now = until
	if h.backlog -= sent; h.backlog < -float64(h.Burst) {
		h.backlog = -float64(h.Burst)
	}
	if h.Policer.Rate > 0 {
		h.tokens += elapsed * perNano(h.Policer.Rate)
	}
}

func (h *hop) admit(size float64) Fate {
	if h.Policer.Rate > 0 {
		// A bucket shallower than the packet would never pass it.
		if h.tokens = min(h.tokens, max(float64(h.Policer.Burst), size)); h.tokens < size {
			return Policed
		}
		h.tokens -= size
	}
	if h.backlog > size && h.backlog+size > float64(h.Buffer) {
		return Overflowed
	}
	if h.CoDel > 0 {
		// As in the RFC, one packet is no queue, however slow the link.
		wait := h.timeToSend(h.backlog)
		if h.codel.drops(h.now+wait, wait >= float64(h.CoDel) && h.backlog > size) {
			return Shed
		}
	}
	h.backlog += size
	return Delivered
}

// timeToSend returns how long the link takes over bytes, starting now.
func (h *hop) timeToSend(bytes float64) float64 {
	if bytes <= 0 {
		return 0
	}
	if h.Trace != nil {
		return h.Trace.finish(h.now, bytes) - h.now
	}
	t, rate := h.now, h.rate
	for _, step := range h.steps {
		room := (float64(step.At) - t) * rate
		if bytes <= room {
			break
		}
		bytes, t, rate = bytes-room, float64(step.At), perNano(step.Rate)
	}
	return t - h.now + bytes/rate
}

// capacity returns the bytes that the hop can carry between two times.
func (h *hop) capacity(from, to float64) (bytes float64) {
	rate := h.Rate
	if h.Trace != nil {
		rate = units.Rate(h.Trace.bytes(from, to) * 8e9 / (to - from))
	}
	span := func(until float64) {
		if until = min(until, to); until > from {
			if h.Policer.Rate > 0 {
				rate = min(rate, h.Policer.Rate)
			}
			bytes, from = bytes+(until-from)*perNano(rate), until
		}
	}
	for _, step := range h.Steps {
		span(float64(step.At))
		rate = step.Rate
	}
	span(to)
	return bytes
}

// offered returns the bytes of cross traffic that come between two times.
func (h *hop) offered(from, to float64) float64 {
	if from < h.replayAt {
		h.replay = h.origin
	}
	h.replay.skip(from)
	h.replayAt = from
	ahead := h.replay
	return ahead.skip(to)
}
