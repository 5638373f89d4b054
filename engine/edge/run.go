package edge

import (
	"context"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Where no wait covers both ports, we wait on one and glance at the other: often
// while frames flow, and less so the longer that none has come.
const shortestGlance, longestGlance = 10 * time.Microsecond, 500 * time.Microsecond

// Run forwards frames between two raw ports until the context ends or a port
// breaks. The ports must share a clock. Run does not close them.
func (e *Edge) Run(ctx context.Context, lan, wan port.Port) error {
	defer context.AfterFunc(ctx, lan.Wake)()
	pair, ok := lan.(interface{ WaitsFor(port.Port) bool })
	paired := ok && pair.WaitsFor(wan)
	var forwarder forwarder
	var counted, moved units.Time
	for {
		up, err := forwarder.move(e, lan, wan, Up)
		if err != nil {
			return err
		}
		down, err := forwarder.move(e, wan, lan, Down)
		if err != nil {
			return err
		}
		now, ended := lan.Now(), ctx.Err() != nil
		e.lock.Lock()
		next := e.tick(now)
		if ended || now.Sub(counted) > sweepPeriod/4 {
			counted, e.drops = now, forwarder.refused+hostDrops(lan)+hostDrops(wan)
		}
		e.lock.Unlock()

		switch {
		case ended:
			return nil
		case up+down > 0:
			moved = now
		case paired:
			lan.Wait(next)
		default:
			lan.Wait(now.Add(min(shortestGlance+now.Sub(moved)/100, longestGlance)))
		}
	}
}

func hostDrops(p port.Port) uint64 {
	info := p.Info()
	return info.SendDrops + info.ReceiveDrops
}

type forwarder struct {
	in, out [port.Batch]packet.Packet
	// refused counts frames for which the other port had no room.
	refused uint64
}

// move forwards one batch and returns its size.
func (f *forwarder) move(e *Edge, from, to port.Port, d Direction) (int, error) {
	arrived, _, err := from.Poll(f.in[:], nil)
	if arrived == 0 || err != nil {
		return 0, err
	}
	room, sent := to.Reserve(f.out[:arrived]), 0
	e.lock.Lock()
	for i := range f.in[:room] {
		if in, out := &f.in[i], &f.out[sent]; len(in.Data) <= len(out.Data) {
			out.Data = out.Data[:copy(out.Data, in.Data)]
			e.pass(out.Data, d, in.At)
			sent++
		}
	}
	e.lock.Unlock()
	f.refused += uint64(arrived - sent)
	return arrived, to.Send(f.out[:sent])
}
