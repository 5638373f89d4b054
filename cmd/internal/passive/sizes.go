package passive

import (
	"cmp"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// segmentSizes turns payload into wire bytes, also for the segments of up to
// 64 kB that offloads show to a capture.
type segmentSizes struct {
	// mtu comes from the handshake, or is guessed; headers is IP and TCP's.
	mtu, headers int
	announced    bool
}

const (
	commonMTU = 1500
	jumboMTU  = 9000
	cloudMTU  = 9001
)

// announce takes either SYN. The MSS option leaves out only the fixed headers.
func (z *segmentSizes) announce(s *segment) {
	mtu := s.mss + 40
	if s.from.Addr().Is6() {
		mtu += 20
	}
	if s.mss > 0 && (!z.announced || mtu < z.mtu) {
		z.mtu, z.announced = mtu, true
	}
}

func (z *segmentSizes) learn(s *segment) {
	z.headers = s.headers
	if z.announced || s.payload == 0 {
		return
	}
	for _, mtu := range [...]int{commonMTU, jumboMTU, cloudMTU} {
		if mtu > s.headers && s.payload%(mtu-s.headers) == 0 {
			z.mtu = mtu
			return
		}
	}
}

func (z *segmentSizes) wire(payload int) units.Bytes {
	mss := max(cmp.Or(z.mtu, commonMTU)-z.headers, 64)
	return units.Bytes(payload + (payload+mss-1)/mss*(z.headers+packet.WireOverhead))
}

// full returns the wire size of a full packet.
func (z *segmentSizes) full() units.Bytes {
	return units.Bytes(cmp.Or(z.mtu, commonMTU) + packet.WireOverhead)
}
