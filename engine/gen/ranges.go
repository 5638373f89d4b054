package gen

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// maxTuples bounds the combinations that one flow's ranges make.
const maxTuples = 1 << 24

// field is a header field that may be given a range.
type field int

const (
	fromPort field = iota
	toPort
	fromAddr
	toAddr
	vlanID
	fields
)

// fieldKeys are the fields' names in a file of flows.
var fieldKeys = [fields]string{"from_port", "port", "from", "to", "vlan"}

// count returns how many values a field takes, or zero if its range is no good.
func (f *Flow) count(which field) uint64 {
	switch which {
	case fromPort:
		return numbersFrom(f.FromPort, f.FromPortLast)
	case toPort:
		return numbersFrom(f.Port, f.PortLast)
	case fromAddr:
		return addrsFrom(f.From, f.FromLast)
	case toAddr:
		return addrsFrom(f.To, f.ToLast)
	}
	return numbersFrom(f.VLAN, f.VLANLast)
}

func numbersFrom(first, last uint16) uint64 {
	switch {
	case last == 0:
		return 1
	case first == 0 || last < first:
		return 0
	}
	return uint64(last-first) + 1
}

func addrsFrom(first, last netip.Addr) uint64 {
	a, b := first.As16(), last.As16()
	switch {
	case !last.IsValid():
		return 1
	case !first.IsValid() || [12]byte(a[:]) != [12]byte(b[:]) || last.Unmap().Less(first.Unmap().WithZone("")):
		return 0
	}
	return uint64(binary.BigEndian.Uint32(b[12:])-binary.BigEndian.Uint32(a[12:])) + 1
}

// addrPlus counts on in an address's last 32 bits.
func addrPlus(first netip.Addr, n uint32) netip.Addr {
	if n == 0 {
		return first
	}
	b := first.As16()
	binary.BigEndian.PutUint32(b[12:], binary.BigEndian.Uint32(b[12:])+n)
	return netip.AddrFrom16(b).Unmap().WithZone(first.Zone())
}

func (f *Flow) validateRanges() error {
	tuples := uint64(1)
	for which, key := range fieldKeys {
		count := f.count(field(which))
		switch tuples *= count; {
		case count == 0 && (key == "from" || key == "to"):
			return tomlfile.Invalid(key, "a range must count upwards, in one IP version, and only in the last 32 bits")
		case count == 0:
			return tomlfile.Invalid(key, "a range must count upwards, from 1 or more")
		case tuples > maxTuples:
			return tomlfile.Invalid(key, "the ranges make %d combinations or more, and the limit is %d", tuples, maxTuples)
		}
	}
	return nil
}

// ranges are the fields of a flow that vary, the longest first. They count like
// an odometer: the first with every packet, and each other when the one before wraps.
type ranges []fieldRange

type fieldRange struct {
	field field
	count uint32
}

func (f *Flow) ranges() (r ranges) {
	for which := range fields {
		if count := f.count(which); count > 1 {
			r = append(r, fieldRange{which, uint32(count)})
		}
	}
	slices.SortStableFunc(r, func(a, b fieldRange) int { return cmp.Compare(b.count, a.count) })
	return r
}

// Tuples returns how many combinations of addresses, ports and VLANs the flow's ranges make.
func (f *Flow) Tuples() uint64 { return f.ranges().tuples() }

// tuples returns how many combinations there are.
func (r ranges) tuples() uint64 {
	product := uint64(1)
	for _, each := range r {
		product *= uint64(each.count)
	}
	return product
}

// route returns where a socket sends the stream's packet of that number, and which socket.
func (s *stream) route(number uint64) (to netip.AddrPort, source int) {
	var offset [fields]uint32
	for _, each := range s.ranges {
		offset[each.field], number = uint32(number%uint64(each.count)), number/uint64(each.count)
	}
	f := &s.flow
	to = netip.AddrPortFrom(addrPlus(f.To, offset[toAddr]), f.Port+uint16(offset[toPort]))
	return to, s.sources[offset[fromAddr]*uint32(f.count(fromPort))+offset[fromPort]]
}

// wheel is a range as it lies in a frame: a 32-bit word that goes up by step.
type wheel struct {
	at                 int
	step, index, count uint32
	// inIP and inUDP say which checksums cover it.
	inIP, inUDP bool
}

// mount finds each range's place in the headers.
func (t *template) mount(r ranges) {
	l := &t.layout
	addrLen := 4
	if l.IPv6 {
		addrLen = 16
	}
	places := [fields]wheel{
		fromPort: {at: l.Transport, step: 1 << 16, inUDP: true},
		toPort:   {at: l.Transport, step: 1, inUDP: true},
		fromAddr: {at: l.Transport - addrLen - 4, step: 1, inIP: !l.IPv6, inUDP: true},
		toAddr:   {at: l.Transport - 4, step: 1, inIP: !l.IPv6, inUDP: true},
		vlanID:   {at: ether.HeaderLen - 2, step: 1},
	}
	for i, each := range r {
		w := places[each.field]
		if w.count = each.count; i == 0 {
			t.fastest = w
		} else {
			t.slower = append(t.slower, w)
		}
	}
}

// count gives a run of finished frames the fastest field's next values, and mends
// their checksums (RFC 1624). The run must end where the field wraps, or sooner.
func (t *template) count(run []packet.Packet) {
	const ipChecksum = 10
	wire, w := binary.BigEndian, t.fastest
	ipAt, udpAt := t.layout.Network+ipChecksum, t.marker-2
	word, ipSum, delta := wire.Uint32(t.bytes[w.at:]), uint64(^wire.Uint16(t.bytes[ipAt:])), w.index*w.step
	for i := range run {
		frame := run[i].Data
		wire.PutUint32(frame[w.at:w.at+4], word+delta)
		if w.inIP {
			wire.PutUint16(frame[ipAt:ipAt+2], ^fold(ipSum+uint64(delta)))
		}
		if checksum := frame[udpAt : udpAt+2]; w.inUDP {
			wire.PutUint16(checksum, udpChecksum(uint64(^wire.Uint16(checksum))+uint64(delta), 0))
		}
		delta += w.step
	}
	if t.fastest.index += uint32(len(run)); t.fastest.index == w.count {
		t.fastest.index = 0
		t.carry()
	}
}

// carry moves the slower fields on, in the template itself.
func (t *template) carry() {
	for i := range t.slower {
		w := &t.slower[i]
		word := binary.BigEndian.Uint32(t.bytes[w.at:]) - w.index*w.step
		w.index = (w.index + 1) % w.count
		binary.BigEndian.PutUint32(t.bytes[w.at:], word+w.index*w.step)
		t.length = 0 // The checksums must be worked out again.
		if w.index != 0 {
			return
		}
	}
}
