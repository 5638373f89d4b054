package replay

import (
	"encoding/binary"
	"slices"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/dissect"
	"github.com/byteclock/byteclock/internal/ether"
)

const (
	protocolHopByHop, protocolRouting, protocolFragment = 0, 43, 44

	// fragmentUnit is the unit of offsets, and the size of IPv6's fragment header.
	fragmentUnit = 8
	// Bits of the field that holds a fragment's offset.
	ipv4More, ipv4Offset = 0x2000, 0x1fff
	ipv6More, ipv6Offset = 0x0001, 0xfff8
)

// outerIP is a frame's outermost IP packet. Its Protocol is zero if that is a
// tunnel other than UDP.
type outerIP struct {
	ether.Layout
	// around holds the headers before its own, and extensions those after.
	around, extensions []dissect.Header
}

func outermost(f *dissect.Frame) (o outerIP, ok bool) {
	headers := f.Headers()
	i := slices.IndexFunc(headers, func(h dissect.Header) bool { return h.Kind == dissect.IPv4 || h.Kind == dissect.IPv6 })
	if i < 0 {
		return o, false
	}
	next := i + 1
	for next < len(headers) && headers[next].Kind == dissect.Extension {
		next++
	}
	o = outerIP{f.Layout, headers[:i], headers[i+1 : next]}
	if at := int(headers[i].Offset); at != f.Network {
		o.Layout = ether.Layout{Network: at, Transport: int(headers[next].Offset), End: at + int(be16(f.Data[at+2:]))}
		if o.IPv6 = headers[i].Kind == dissect.IPv6; o.IPv6 {
			o.End = at + ipv6Len + int(be16(f.Data[at+4:]))
		}
		if o.End <= o.Transport {
			o.End = f.Length
		}
		if headers[next].Kind == dissect.UDP {
			o.Protocol = ether.UDP
		}
	}
	return o, true
}

// fragment cuts a packet as its sender would have on a link of the port's MTU
// (RFC 791; RFC 8200, section 4.5), and reports whether it could.
func (t *fitter) fragment(p packet, data []byte, limit int) bool {
	if !t.contents {
		headers := ether.HeaderLen + int(p.tags) + ipv4Len
		size := (limit - headers) &^ (fragmentUnit - 1)
		for start := headers; start < int(p.end) && size > 0; start += size {
			t.send(p, headers+min(size, int(p.end)-start), nil)
		}
		return size > 0
	}
	t.frame.Decode(capture.LinkEthernet, data, int(p.length))
	o, ok := outermost(&t.frame)
	if !ok || o.End > int(p.length) || o.End-o.Network >= 1<<16 {
		return false
	}
	headers, first := fragmentHeaders(o, data, uint32(t.fragmented))
	size := (limit - len(headers)) &^ (fragmentUnit - 1)
	if size <= 0 || first >= o.End {
		return false
	}
	for start := first; start < o.End; start += size {
		end := min(start+size, o.End)
		frame, kept := t.piece(headers, data, start, end)
		if o.IPv6 {
			field := frame[len(headers)-fragmentUnit+2:]
			put16(field, int(be16(field))+start-first|more(end < o.End, ipv6More))
			put16(frame[o.Network+4:], len(frame)-o.Network-ipv6Len)
		} else {
			field := frame[o.Network+6:]
			put16(field, int(be16(field)&(ipv4More|ipv4Offset))+(start-first)/fragmentUnit|more(end < o.End, ipv4More))
			put16(frame[o.Network+2:], len(frame)-o.Network)
			setChecksum(frame[o.Network:len(headers)], ipChecksum, 0)
		}
		for _, h := range o.around {
			resize(nil, h, frame)
		}
		t.send(p, len(frame), slices.Clone(frame[:kept]))
	}
	return true
}

func more(follows bool, bit int) int {
	if follows {
		return bit
	}
	return 0
}

// fragmentHeaders returns what every fragment repeats, and where the rest of the packet begins.
func fragmentHeaders(o outerIP, data []byte, id uint32) (headers []byte, rest int) {
	if !o.IPv6 {
		rest = o.Network + int(data[o.Network]&0xf)*4
		return padded(slices.Clone(data[:min(rest, len(data))]), rest), rest
	}
	// next is the place of the field that announces the header at rest.
	next, rest := o.Network+6, o.Network+ipv6Len
	for _, h := range o.extensions {
		switch at := int(h.Offset); h.ID {
		case protocolFragment:
			return data[:at+fragmentUnit], at + fragmentUnit
		case protocolHopByHop, protocolRouting:
			next, rest = at, at+(int(data[at+1])+1)*fragmentUnit
		}
	}
	headers = binary.BigEndian.AppendUint32(append(slices.Clone(data[:rest]), data[next], 0, 0, 0), id)
	headers[next] = protocolFragment
	return headers, rest
}
