//go:build vm

package vmtest

import (
	"strconv"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

// This guest has no IOMMU either, so doctor's fix for that is tried too. The
// file's name puts the test last, which saves a boot.
func TestGapsAreExactToTheByte(t *testing.T) {
	l := boot(t, "exact")
	s := setting{nic: e1000e, mtu: 1500, family: 4}
	l.followDoctor(s.address)
	l.plugIn(s)
	// At 30% of the link, a frame and its gap take 3400 bytes.
	const packets, size, period = 1000, 1000, 3400
	// Each gap needs two fillers or more, so the capture ends before the run does.
	capture := l.capture(s.nic, 2*packets, "udp or ether proto 0x88b5 or ether proto 0x8808")
	var sent struct {
		Underruns int
		Pacing    string
	}
	l.inGuest(s.onDPDK("gen", "--to", s.peer(), "--rate", "30%", "--size", strconv.Itoa(size), "--count", strconv.Itoa(packets), "--json")...).JSON(&sent)

	gaps, exact, elapsed := -1, 0, 0
	for _, f := range capture.frames() {
		if f.Layer(layers.LayerTypeUDP) != nil {
			if gaps++; gaps > 0 && elapsed == period {
				exact++
			}
			elapsed = 0
		}
		elapsed += f.size + wireOverhead
	}
	t.Logf("%d of %d gaps are exact, with %s pacing and %d underruns", exact, gaps, sent.Pacing, sent.Underruns)
	// The guest's one core also runs its kernel, which can cause an underrun. That
	// spoils a gap, and the next may make up for it.
	if gaps < packets/4 || gaps-exact > min(2*sent.Underruns, gaps/20) {
		t.Error("too few")
	}
}
