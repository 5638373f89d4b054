package capture

import "encoding/binary"

// Point tells apart the places where one capture saw packets. `tcpdump -i any`
// on a router records each packet twice, at two points.
func (p *Packet) Point() uint64 {
	point := uint64(p.Interface) << 40
	switch {
	case p.Link == LinkCooked && len(p.Data) >= 2:
		point |= uint64(p.Data[1])
	case p.Link == LinkCooked2 && len(p.Data) >= 11:
		point |= uint64(binary.BigEndian.Uint32(p.Data[4:]))<<8 | uint64(p.Data[10])
	}
	return point
}
