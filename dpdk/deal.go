//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// runs counts the frames of a port's runs, as the lane's dealt does. The counts wrap.
type runs struct {
	// queued are all that were asked for, and retired those of the runs that are off the ring.
	queued, retired uint32
	// reported is how far into the oldest run on the ring its departures have been read.
	reported uint32
}

var _ burst.Loader = (*Port)(nil)

// Load lets byteclock's generator have the TX step make its frames. Other programs cannot call it.
func (p *Port) Load(deck *burst.Deck) burst.Dealer {
	if p.closed || !p.device.config.Raw || p.queued != p.retired {
		return nil
	}
	cards := make([]C.struct_bc_card, len(deck.Cards))
	for i, card := range deck.Cards {
		if card.Length > p.room {
			return nil // Send counts such frames as it drops them
		}
		cards[i] = C.struct_bc_card{
			head: *(*[burst.HeadLen]C.uint8_t)(unsafe.Pointer(&card.Head)), gap: C.double(card.Gap), length: C.uint16_t(card.Length),
			counters: C.uint8_t(card.Counters), noisy: C.bool(card.Noisy),
			udp_checksum: C.uint8_t(card.UDPChecksum), ip_checksum: C.uint8_t(card.IPChecksum),
		}
	}
	loaded := C.struct_bc_deck{
		cards: C.uint32_t(len(cards)), flows: C.uint32_t(deck.Flows), fields: C.uint32_t(len(deck.Fields)),
		noise_size: C.uint32_t(len(deck.Noise)), noise_stride: C.uint32_t(deck.NoiseStride), noise_bits: C.uint32_t(deck.NoiseBits),
	}
	for i, f := range deck.Fields {
		loaded.field[i] = C.struct_bc_field{
			at: C.uint8_t(f.At), step: C.uint32_t(f.Step), count: C.uint32_t(f.Count), in_ip: C.bool(f.InIP), in_udp: C.bool(f.InUDP),
		}
	}
	if C.bc_load_deck(p.device.engine, &loaded, &cards[0], (*C.uint8_t)(unsafe.SliceData(deck.Noise))) != 0 {
		return nil
	}
	return dealer{p}
}

// dealer keeps its methods out of the port's exported ones.
type dealer struct{ port *Port }

func (p *Port) hasRoomForRun() bool {
	return int(p.queued-p.retired)+burst.MaxRun <= p.device.setup.SendDepth
}

func (d dealer) Ready() bool {
	p := d.port
	p.wantsRoom = !p.hasRoomForRun() || p.out.Used() >= p.device.setup.SendDepth
	return !p.wantsRoom && !p.closed
}

func (d dealer) Deal(run burst.Run) {
	p := d.port
	slot := p.out.Push()
	*slot = C.struct_bc_out{at: C.int64_t(run.At), picos: C.uint16_t(run.Picos), tag: C.uint64_t(run.Tag), length: C.uint16_t(run.Frames)}
	if run.Paced {
		slot.flags |= C.BC_TIMED
	}
	if run.TimesEach {
		slot.flags |= C.BC_TIMES_EACH
	}
	if p.sendsOnStamp {
		ticks := p.ticksAt(run.At)
		slot.ticks = C.uint64_t(ticks)
		atomic.StoreInt64(shared64(&p.lane.ticks_per_milli), int64(p.ticksAt(run.At.Add(time.Millisecond))-ticks))
	}
	p.queued += uint32(run.Frames)
	p.publish()
}

// runDepartures reports what has left of the oldest run, which TX may not have
// consumed yet. It returns how many it reported, and whether the run is now done with.
func (p *Port) runDepartures(slot *C.struct_bc_out, consumed bool, left []packet.Departure) (n int, whole bool) {
	frames := uint32(slot.length)
	if slot.flags&C.BC_TIMES_EACH == 0 {
		p.reported = max(p.reported, frames-1)
	}
	gone := min(atomic.LoadUint32(shared32(&p.lane.dealt))-p.retired, frames)
	next, firstTag := p.reported, uint64(slot.tag)-uint64(frames-1)
	for ; next < gone && n < len(left); next, n = next+1, n+1 {
		at := units.Time(p.lane.dealt_at[(p.retired+next)%C.BC_RING])
		left[n] = packet.Departure{Tag: firstTag + uint64(next), At: max(at, ^at), Spoiled: at < 0}
	}
	if p.reported = next; next < frames || !consumed {
		return n, false
	}
	p.retired, p.reported = p.retired+frames, 0
	return n, true
}
