package gen

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/byteclock/byteclock/internal/burst"
	"github.com/byteclock/byteclock/internal/ether"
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

// wheel is a range as it lies in a frame, and which of its values is next.
type wheel struct {
	burst.Field
	index uint32
}

// mount finds each range's place in the headers.
func (t *template) mount(r ranges) {
	l := &t.layout
	addrLen := 4
	if l.IPv6 {
		addrLen = 16
	}
	places := [fields]burst.Field{
		fromPort: {At: l.Transport, Step: 1 << 16, InUDP: true},
		toPort:   {At: l.Transport, Step: 1, InUDP: true},
		fromAddr: {At: l.Transport - addrLen - 4, Step: 1, InIP: !l.IPv6, InUDP: true},
		toAddr:   {At: l.Transport - 4, Step: 1, InIP: !l.IPv6, InUDP: true},
		vlanID:   {At: ether.HeaderLen - 2, Step: 1},
	}
	for _, each := range r {
		w := wheel{Field: places[each.field]}
		w.Count = each.count
		t.wheels = append(t.wheels, w)
	}
}

func (t *template) fields() (all []burst.Field) {
	for _, w := range t.wheels {
		all = append(all, w.Field)
	}
	return all
}

// count gives a finished frame the first wheel's next value, and mends its checksums (RFC 1624).
func (t *template) count(frame []byte) {
	wire, w := binary.BigEndian, &t.wheels[0]
	added := w.index * w.Step
	wire.PutUint32(frame[w.At:], wire.Uint32(t.bytes[w.At:])+added)
	if checksum := frame[t.layout.Network+ipChecksum:]; w.InIP {
		wire.PutUint16(checksum, ^fold(uint64(^wire.Uint16(checksum))+uint64(added)))
	}
	if checksum := frame[t.marker-2:]; w.InUDP {
		wire.PutUint16(checksum, udpChecksum(uint64(^wire.Uint16(checksum))+uint64(added), 0))
	}
	if w.index++; w.index == w.Count {
		w.index = 0
		t.carry()
	}
}

// carry moves the other wheels on, in the template itself.
func (t *template) carry() {
	for i := 1; i < len(t.wheels); i++ {
		w := &t.wheels[i]
		word := binary.BigEndian.Uint32(t.bytes[w.At:]) - w.index*w.Step
		w.index = (w.index + 1) % w.Count
		binary.BigEndian.PutUint32(t.bytes[w.At:], word+w.index*w.Step)
		t.length = 0 // The checksums must be worked out again.
		if w.index != 0 {
			return
		}
	}
}
