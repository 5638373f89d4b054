package gen

import "encoding/binary"

// The marker opens every payload. Its 14 bytes fit a 64-byte frame with IPv4
// and a VLAN tag. All fields are big-endian:
//
//	0   0xBC, then the version, 1
//	2   run: random, to tell one generator's run from the next
//	4   flow within the run; the top bit means that it is not paced
//	6   packet number within the flow, from zero, modulo 2^32
//	10  when the packet was meant to leave, in nanoseconds modulo 2^32
const (
	markerLen   = 14
	markerMagic = 0xBC01
	unpacedFlag = 1 << 15

	markerIdentity = 2
	markerCounters = 6
)

// putIdentity writes the part of a marker that is the same throughout a flow.
func putIdentity(marker []byte, run, flow uint16) {
	binary.BigEndian.PutUint16(marker, markerMagic)
	binary.BigEndian.PutUint32(marker[markerIdentity:], uint32(run)<<16|uint32(flow))
}

func isMarked(payload []byte) bool {
	return len(payload) >= markerLen && binary.BigEndian.Uint16(payload) == markerMagic
}

func readMarker(payload []byte) (identity, number, due uint32) {
	counters := binary.BigEndian.Uint64(payload[markerCounters:])
	return binary.BigEndian.Uint32(payload[markerIdentity:]), uint32(counters >> 32), uint32(counters)
}
