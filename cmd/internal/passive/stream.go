package passive

import (
	"net/netip"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// stream is one direction of a connection: its data, and the ACKs for it.
type stream struct {
	from, to    netip.AddrPort
	via         string
	first, last units.Time
	packets     int
	resent      int
	// pushed counts the packets that ended a write.
	pushed int
	// bytes is the payload, each byte once, and captured all the payload that the capture shows.
	bytes, captured units.Bytes
	// opened is set by a SYN, whose number is initial.
	opened, finished bool
	initial, next    sequence

	// point is where this direction is read, and previous its last packet there.
	point    uint64
	previous fingerprint

	sizes  segmentSizes
	clock  senderClock
	sends  sendLog
	board  scoreboard
	memory account
	// While blind, until recovery is acknowledged, ACKs do not show what has arrived.
	blind    bool
	recovery sequence
	// unpaired is what has been delivered since the last ACK that moved the front.
	unpaired int
	// window is the last ACK's. A duplicate repeats it, and a window update does not.
	window uint16

	// overtaken counts the ACKs that passed while later data was in flight.
	overtaken int

	arrivals, acks view
	rtt            roundTrip
}

type fingerprint struct {
	id       uint16
	seq, ack sequence
	stamp    uint32
}

// repeats reports whether s is a second sighting of a packet: at another
// interface of a router, or from a mirror port.
func (f *stream) repeats(s *segment, point uint64) bool {
	const rerouted = time.Second
	seen := fingerprint{s.id, s.seq, s.ack, s.stamp}
	if f.packets > 0 && (point != f.point && s.at.Sub(f.last) < rerouted || s.id != 0 && seen == f.previous) {
		return true
	}
	f.point, f.previous = point, seen
	return false
}

// carry takes a segment that travels in the stream's direction.
func (f *stream) carry(s *segment, options *Options) {
	if f.packets == 0 {
		f.next = s.seq
	}
	if f.packets == 0 && f.bytes == 0 {
		f.first = s.at
	}
	f.packets++
	f.last = max(f.last, s.at)
	f.finished = f.finished || s.has(flagFIN)
	length := s.payload
	if s.has(flagSYN) {
		f.opened, f.initial = true, s.seq
		length++
	}
	sent, timed := f.clock.read(s)
	if length == 0 {
		return
	}
	if f.captured += units.Bytes(s.payload); s.has(flagPSH) {
		f.pushed++
	}
	if end := s.seq + sequence(length); end.after(f.next) {
		f.bytes += units.Bytes(end.minus(f.next) - (length - s.payload))
		f.memory.large = f.bytes > units.MB
		start := s.seq
		if f.next.after(start) {
			start = f.next
		}
		f.sends.add(send{s.at, block{start, end}}, &f.memory)
		f.next = end
	} else {
		f.resent++
		f.sends.resent(end)
	}
	f.rtt.echoed(s)
	f.sizes.learn(s)
	f.deliver(&f.arrivals, delivery{s.at, f.sizes.wire(s.payload), f.sizes.full(), sent, timed, f.clock.tick}, options)
}

// acknowledge takes a segment that travels against the stream.
func (f *stream) acknowledge(s *segment, options *Options) {
	f.rtt.stamped(s)
	if !s.has(flagACK) || s.has(flagRST) {
		return
	}
	before := f.board
	delivered, exact := f.board.update(s, &f.memory)
	if f.packets == 0 {
		f.watchUnseen(s, delivered)
	}
	duplicate := before.started && s.ack == before.acked && s.payload == 0 && f.next.after(s.ack)
	if !exact || duplicate && s.sackCount == 0 && s.window == f.window && s.flags&(flagSYN|flagFIN) == 0 {
		f.blind, f.recovery = true, f.next
	}
	f.window = s.window
	f.unpaired += delivered
	if before.started && !f.board.front.after(before.front) {
		return
	}
	d := delivery{at: s.at, bytes: f.sizes.wire(f.unpaired), packet: f.sizes.full()}
	f.unpaired = 0
	d.sent, d.timed = f.sends.passed(f.board.front)
	if f.blind {
		f.blind = f.recovery.after(s.ack)
		f.acks.interrupt()
		return
	}
	if d.timed {
		f.timeRoundTrip(s.at, s.at.Sub(d.sent))
	}
	if f.next.minus(f.board.front) > 0 {
		f.overtaken++
	}
	f.deliver(&f.acks, d, options)
}

// watchUnseen follows a stream of which the capture has only the ACKs.
func (f *stream) watchUnseen(s *segment, delivered int) {
	if f.bytes == 0 {
		f.first = s.at
	}
	if f.sizes.headers == 0 || s.headers < f.sizes.headers {
		f.sizes.headers = s.headers // the least are without SACK blocks, as the data's would be
	}
	f.last, f.next = s.at, s.ack+1
	f.bytes += units.Bytes(delivered)
}

func (f *stream) deliver(v *view, d delivery, options *Options) {
	if v.detail == nil && v.deliveries >= leastDeliveries && f.bytes > leastDeliveries*units.KB {
		v.open(options, f.first, d.timed, &f.memory)
	}
	v.deliver(d, f.rtt.smoothed, &f.memory)
}

// timeRoundTrip takes the time from the capture point to the receiver and back.
func (f *stream) timeRoundTrip(at units.Time, onward time.Duration) {
	if onward < 0 {
		return
	}
	if tick := f.clock.tick; f.arrivals.queue > tick+delayNoise {
		onward += f.arrivals.queue - tick/2 // the sender's clock rounds down
	}
	f.rtt.add(onward)
	for _, v := range [...]*view{&f.arrivals, &f.acks} {
		if v.detail != nil {
			v.timeline.slot(at, &f.memory).add(slot{rtt: float32(onward), rtts: 1})
		}
	}
}
