package edge

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/byteclock/byteclock/engine/port"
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
	up, down := &forwarder{from: lan, to: wan, direction: Up}, &forwarder{from: wan, to: lan, direction: Down}
	count := func() { e.drops.Store(up.refused + down.refused + hostDrops(lan) + hostDrops(wan)) }
	defer count()

	for counted, moved := lan.Now(), lan.Now(); ctx.Err() == nil; {
		sent, errUp := up.move(e)
		received, errDown := down.move(e)
		now := lan.Now()
		if err := cmp.Or(errUp, errDown, up.release(now), down.release(now)); err != nil {
			return err
		}
		if now.Sub(counted) > sweepPeriod/4 {
			counted = now
			count()
		}
		e.lock.Lock()
		next := min(e.tick(now), up.due(), down.due())
		e.lock.Unlock()

		switch {
		case sent+received > 0:
			moved = now
		case paired:
			lan.Wait(next)
		default:
			lan.Wait(min(next, now.Add(min(shortestGlance+now.Sub(moved)/100, longestGlance))))
		}
	}
	last := lan.Now().Add(time.Hour)
	return errors.Join(up.release(last), down.release(last))
}

func hostDrops(p port.Port) uint64 {
	info := p.Info()
	return info.SendDrops + info.ReceiveDrops
}
