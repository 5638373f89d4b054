//go:build dpdk

package dpdk

// #include "shared.h"
import "C"

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/byteclock/byteclock/internal/burst"
)

// The two must be laid out alike.
var _ [unsafe.Sizeof(burst.Mark{})]byte = [C.sizeof_struct_bc_mark]byte{}

// Sifter lets byteclock's sink have the RX step read its frames. Other programs cannot use it.
func (p *Port) Sifter() burst.Sifter {
	// A mark has no room for a NIC's stamp.
	if p.closed || !p.wholeFrames || p.device.setup.ReceiveStamps {
		return nil
	}
	p.sifting = true
	return sifter{p}
}

// sifter keeps its methods out of the port's exported ones.
type sifter struct{ port *Port }

func (s sifter) Sift(key [burst.KeyLen]byte, flow uint16) {
	if p := s.port; !p.closed {
		entry := binary.BigEndian.Uint64(binary.BigEndian.AppendUint16(key[:], flow))
		atomic.StoreUint64((*uint64)(&p.lane.sifted[C.bc_sift_place(C.uint64_t(entry>>16))]), entry)
		atomic.StoreUint32(shared32(&p.lane.sifts), 1)
	}
}

func (s sifter) Marks() []burst.Mark {
	p := s.port
	if p.closed {
		return nil
	}
	// RX shows its frames before its marks, so no frame that precedes these is missed.
	n := p.marks.Ready()
	if p.in.Ready() > 0 {
		n = min(n, int(uint32(p.in.Peek().marks_before)-p.marks.Position()))
	}
	p.busy = p.busy || n > 0
	return p.marks.Take(n)
}

// Close forgets the flows, and drops their marks that have not been read.
func (s sifter) Close() {
	if p := s.port; !p.closed {
		atomic.StoreUint32(shared32(&p.lane.sifts), 0)
		clear(p.lane.sifted[:])
		p.sifting = false
	}
}

// beforeMarks returns how many of the ready frames came before any mark that has yet to be read.
func (p *Port) beforeMarks(ready int) int {
	for position := C.uint32_t(p.marks.Position()); ready > 0 && p.in.At(ready-1).marks_before != position; {
		ready--
	}
	return ready
}
