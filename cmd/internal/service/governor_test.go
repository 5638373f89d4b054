package service

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
)

// uploader is a client that sends what it wants, up to its cap.
type uploader struct {
	flow
	wants, told units.Rate
	stats       transport.Stats
	tellings    int
}

func (u *uploader) SetMaxRate(_, receive units.Rate) {
	if receive != u.told {
		u.told, u.tellings = receive, u.tellings+1
	}
}

// world is a governor in virtual time. Only alice has a limit of her own.
type world struct {
	governor
	now            time.Time
	total, ofAlice units.Rate
	uploaders      []*uploader
}

func (w *world) assign(review bool) {
	w.governor.assign(w.total, func(key [32]byte) units.Rate {
		return map[[32]byte]units.Rate{alice.Secret: w.ofAlice}[key]
	}, w.now, review)
}

func (w *world) join(key transport.Key, wants units.Rate, probes bool) *uploader {
	u := &uploader{wants: wants}
	u.conn, u.key, u.probes[receiving] = u, key.Secret, probes
	w.uploaders = append(w.uploaders, u)
	w.add(&u.flow, w.now)
	w.assign(false)
	return u
}

func (w *world) run(d time.Duration) {
	for range d / reviewEvery {
		w.now = w.now.Add(reviewEvery)
		for _, u := range w.uploaders {
			u.stats.WireReceived += min(u.wants, u.told).BytesIn(reviewEvery)
			w.observe(&u.flow, u.stats, w.now)
		}
		w.assign(true)
	}
}

func near(got, want units.Rate) bool { return math.Abs(float64(got/want-1)) < 0.05 }

func TestCapsAreSharedBetweenKeysAndLentWhenUnused(t *testing.T) {
	w := world{total: 100 * units.Mbps, ofAlice: 20 * units.Mbps, governor: governor{backstop: true}}
	for _, key := range []transport.Key{alice, alice, bob, bob} {
		w.join(key, unlimited, false)
	}
	for _, step := range []struct{ lastWants, toAlice, toBob units.Rate }{{unlimited, 10e6, 40e6}, {8e6, 10e6, 70e6}, {unlimited, 10e6, 40e6}} {
		w.uploaders[3].wants = step.lastWants
		w.run(time.Second)
		if first, third := w.uploaders[0].told, w.uploaders[2].told; !near(first, step.toAlice) || !near(third, step.toBob) {
			t.Errorf("%+v: caps of %s and %s", step, first, third)
		}
	}
}

// Idle clients may all start at once, so it is the caps that must fit and not just the rates.
func TestClientsCapsNeverAddUpToMoreThanALimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := world{total: 10 * units.Mbps, ofAlice: 3 * units.Mbps}
		wants := rapid.SampledFrom([]units.Rate{0, 50e3, 1e6, unlimited})
		for range 40 {
			switch action := rapid.IntRange(0, 3).Draw(t, "action"); {
			case action == 0:
				w.run(reviewEvery)
			case action == 1 && len(w.uploaders) > 0:
				rapid.SampledFrom(w.uploaders).Draw(t, "who").wants = wants.Draw(t, "wants")
			default:
				w.join(rapid.SampledFrom([]transport.Key{alice, bob}).Draw(t, "key"), wants.Draw(t, "wants"), false)
			}
			sums := map[[32]byte]units.Rate{}
			for _, u := range w.uploaders {
				if sums[u.key] += u.told; u.told <= 0 {
					t.Fatal("a client has no cap")
				}
			}
			if sums[alice.Secret] > 1.03*w.ofAlice || sums[alice.Secret]+sums[bob.Secret] > 1.03*w.total {
				t.Fatalf("caps add up to %v", sums)
			}
		}
	})
}

func TestRushOfSessionsCostsFewPackets(t *testing.T) {
	w, tellings := world{total: 10 * units.Mbps}, 0
	for range 256 {
		w.join(bob, unlimited, false)
	}
	w.run(5 * time.Second)
	for _, u := range w.uploaders {
		tellings += u.tellings
	}
	if tellings > 256*10 {
		t.Errorf("%d caps were sent", tellings)
	}
}

func TestProbeGetsWhatTheLastSecondLeftAndIsRememberedForOne(t *testing.T) {
	w := world{total: 10 * units.Mbps}
	first := w.join(bob, 0, true)
	if !near(first.told, w.total) {
		t.Errorf("a probe alone gets %s", first.told)
	}
	w.observe(&first.flow, transport.Stats{WireReceived: (0.8 * w.total).BytesIn(time.Second)}, w.now)
	w.remove(&first.flow)
	w.uploaders = nil
	upload := w.join(bob, unlimited, false)
	if !near(upload.told, 0.2*w.total) {
		t.Errorf("an upload right after the burst gets %s", upload.told)
	}
	if w.run(3 * time.Second); !near(upload.told, w.total) {
		t.Errorf("later it gets %s", upload.told)
	}
	if second := w.join(bob, 0, true); !near(second.told, leastLeft*w.total) {
		t.Errorf("a probe beside it gets %s", second.told)
	}
}
