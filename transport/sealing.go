package transport

// Packets are sealed and opened a batch at a time. Stream data goes through the
// cipher straight from the stream's buffer to the port's, and back.

import (
	"github.com/byteclock/byteclock/internal/gcm"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// longestRun bounds the packets that are opened together, which must stay in the cache until they are used.
const longestRun = 64

// cipherWork is an endpoint's scratch space, for one connection at a time.
type cipherWork struct {
	messages []gcm.Message
	// guesses holds the stream offset at which each message with a Plain was opened.
	guesses [longestRun]uint64
	zeros   [packet.MaxMTU]byte
}

// plaintext returns where the cipher finds a Stream frame's data. If that is not in
// one piece, it is copied into data, the packet's own room for it, and there is no such place.
func (c *Conn) plaintext(offset uint64, data []byte, out *packet.Packet) []byte {
	if c.sealer != nil {
		if c.sender.Zeros(offset) {
			return c.endpoint.work.zeros[:wire.StreamLen+len(data)]
		}
		if view := c.sender.View(offset, len(data), wire.StreamLen); view != nil {
			return view
		}
	}
	c.blank(out, c.sender.Fill(offset, data))
	return nil
}

// sealEmitted seals what emit has queued. Those packets must not leave before.
func (c *Conn) sealEmitted() {
	if w := &c.endpoint.work; len(w.messages) > 0 {
		c.sealer.Seal(w.messages)
		w.messages = w.messages[:0]
	}
}

// receiveRun takes Data packets that bear this connection's ID, and returns how many it rejected.
func (c *Conn) receiveRun(now units.Time, run []packet.Packet) (rejected int) {
	messages := c.openRun(run)
	for i := range run {
		if m := &messages[i]; !m.Opened || !c.receiveData(now, &run[i], m) {
			rejected++
		}
	}
	c.receiver.Publish()
	return rejected
}

// openRun returns a message for each packet. A packet's place in the stream is
// encrypted, so it is guessed: one of the usual size follows the one before.
func (c *Conn) openRun(run []packet.Packet) []gcm.Message {
	w := &c.endpoint.work
	messages, next := w.messages[:0], c.receiver.End()
	for i := range run {
		var m gcm.Message
		data := run[i].Data
		if number, ok := wire.Number(data); ok && c.state != dialing && c.replay.Fresh(number) {
			m = gcm.Message{Packet: data, Number: number, Opened: c.opener == nil}
		}
		if size := len(data) - wire.Overhead - wire.StreamLen; m.Packet != nil && c.opener != nil && len(data) == c.inflow.size {
			if end := next + uint64(size); end <= c.flow.limit && c.state == open {
				m.Plain, w.guesses[i], next = c.receiver.Vacancy(next, size, wire.StreamLen), next, end
			}
		}
		messages = append(messages, m)
	}
	w.messages = messages[:0]
	if c.opener == nil {
		return messages
	}
	c.opener.Open(messages)
	// Wrong guesses go back into their packets before any data is stored over them.
	for i := range messages {
		if m := &messages[i]; m.Opened && m.Plain != nil {
			frames := m.Packet[wire.HeaderLen : len(m.Packet)-wire.TagLen]
			if !wire.IsStreamAt(frames, w.guesses[i]) {
				copy(frames[wire.StreamLen:], m.Plain[wire.StreamLen:])
				m.Plain = nil
			}
		}
	}
	return messages
}
