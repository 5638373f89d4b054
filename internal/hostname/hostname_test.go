package hostname

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestFamiliesTakeTurns(t *testing.T) {
	var addrs []netip.Addr
	for _, text := range []string{"::1", "::2", "::1", "::3", "::ffff:192.0.2.1", "192.0.2.2"} {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	if got := fmt.Sprint(interleave(addrs)); got != "[::1 192.0.2.1 ::2 192.0.2.2 ::3]" {
		t.Error(got)
	}
	if _, err := Lookup(t.Context(), "[::1]", IPv4); !errors.Is(err, ErrFamily) {
		t.Errorf("an IPv6 address under -4: %v", err)
	}
}

func TestRace(t *testing.T) {
	const ms = time.Millisecond
	type attempt struct {
		takes time.Duration
		fails bool
	}
	for want, attempts := range map[string][]attempt{
		"0 <nil> after 100ms, discarding []":           {{100 * ms, false}, {0, false}},
		"1 <nil> after 260ms, discarding []":           {{5000 * ms, true}, {10 * ms, false}},
		"2 <nil> after 30ms, discarding []":            {{10 * ms, true}, {10 * ms, true}, {10 * ms, false}},
		"0 <nil> after 650ms, discarding [1]":          {{300 * ms, false}, {400 * ms, false}},
		"0 no 0; no 1; no 2 after 5.5s, discarding []": {{5000 * ms, true}, {5000 * ms, true}, {5000 * ms, true}},
	} {
		synctest.Test(t, func(t *testing.T) {
			var servers []netip.AddrPort
			for i := range attempts {
				servers = append(servers, netip.AddrPortFrom(netip.IPv6Loopback(), uint16(i)))
			}
			start, discarded := time.Now(), []uint16{}
			winner, err := Race(t.Context(), servers, func(ctx context.Context, server netip.AddrPort) (uint16, error) {
				a := attempts[server.Port()]
				if !a.fails {
					time.Sleep(a.takes)
					return server.Port(), nil
				}
				select {
				case <-time.After(a.takes):
				case <-ctx.Done():
				}
				return 0, fmt.Errorf("no %d", server.Port())
			}, func(port uint16) { discarded = append(discarded, port) })
			if got := fmt.Sprintf("%d %v after %s, discarding %v", winner, err, time.Since(start), discarded); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		})
	}
}
