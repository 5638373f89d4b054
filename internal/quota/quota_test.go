package quota

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

func TestKeyAndTotalBothHoldOverAnySecond(t *testing.T) {
	total := new(Rate)
	total.Set(8 * units.Mbps)
	keys := []*Rate{total.Under(), total.Under()}
	keys[0].Set(800 * units.Kbps)
	random := rand.New(rand.NewPCG(1, 1))
	var sent [10_000][2]units.Bytes // in each millisecond
	for ms := range sent {
		key, now := random.IntN(2), units.Time(ms)*units.Time(time.Millisecond)
		if burst, _ := keys[key].Room(now); burst > 0 && random.IntN(20) == 0 {
			sent[ms][key] = burst
			keys[key].Spend(now, burst)
		}
	}
	var first, both, mostFirst, mostBoth units.Bytes
	for ms, now := range sent {
		if first, both = first+now[0], both+now[0]+now[1]; ms >= 1000 {
			first, both = first-sent[ms-1000][0], both-sent[ms-1000][0]-sent[ms-1000][1]
		}
		mostFirst, mostBoth = max(mostFirst, first), max(mostBoth, both)
	}
	if mostFirst > 102_000 || mostFirst == 0 || mostBoth > 1_020_000 || mostBoth < 1_000_000 {
		t.Errorf("the busiest seconds had %d bytes of one key, and %d of both", mostFirst, mostBoth)
	}
}

func TestGreedyClaimsNeverPassTheBudgetOrShutAnotherKeyOut(t *testing.T) {
	const budget, sessions = 256 * units.MiB, 64
	memory := new(Memory)
	memory.Set(budget, sessions, units.MiB)
	greedy := memory.NewShare(false)
	for i := range sessions - 1 {
		claim, ok := greedy.Claim(units.MiB)
		if !ok {
			t.Fatalf("no room for session %d", i)
		}
		claim.Borrow(budget, 0)
	}
	last, _ := memory.NewShare(false).Claim(units.MiB)
	if got := last.Borrow(budget, 0); got < budget/16 || memory.Held() > budget {
		t.Errorf("another key got %s, and %s is held", got, memory.Held())
	}
	if kept := last.Borrow(0, Grain+1); kept != 2*Grain {
		t.Errorf("%s was kept for bytes in use", kept)
	}
}

func TestUntrustedShareTakesAQuarter(t *testing.T) {
	memory := new(Memory)
	memory.Set(100*units.MiB, 100, units.MiB)
	strangers := memory.NewShare(true)
	for ok := true; ok; {
		_, ok = strangers.Claim(units.MiB)
	}
	if memory.Held() != 25*units.MiB {
		t.Errorf("strangers hold %s", memory.Held())
	}
}
