// Package stream buffers the two halves of a connection's byte stream between
// an application's goroutine and the connection's owner, without locks.
package stream

import (
	"math/bits"

	"github.com/byteclock/byteclock/internal/arena"
)

const chunkSize = 128 << 10

type chunk [chunkSize]byte

// chunks is shared so that memory follows the bytes held, not the windows offered.
// Its own memory is enough for one fast transfer on a short path.
var (
	chunks      = arena.NewPool[chunk](chunkMemory[:])
	chunkMemory [32<<20 + arena.HugePage]byte
)

// store holds a sliding range of a stream. One goroutine puts and another gets
// and frees; the offsets that they publish keep them on different bytes.
type store struct {
	span  uint64   // the most bytes ever between the freed offset and the highest put
	table []*chunk // its length is a power of two
	freed uint64   // chunks below this index are gone
}

func (s *store) slot(offset uint64) **chunk {
	return &s.table[offset/chunkSize&uint64(len(s.table)-1)]
}

// chunkAt returns the chunk for offset, which it adds if need be.
func (s *store) chunkAt(offset uint64) *chunk {
	if s.table == nil {
		s.table = make([]*chunk, 1<<bits.Len64(s.span/chunkSize+1))
	}
	slot := s.slot(offset)
	if *slot == nil {
		*slot = chunks.Get()
	}
	return *slot
}

func (s *store) put(offset uint64, data []byte) {
	for len(data) > 0 {
		place := s.chunkAt(offset)[offset%chunkSize:]
		n := min(len(place), len(data))
		if &place[0] != &data[0] { // it may have been written through a view
			copy(place, data)
		}
		offset, data = offset+uint64(n), data[n:]
	}
}

// view returns the n bytes at offset with the lead bytes before them, or nil if they span two chunks.
func (s *store) view(offset uint64, n, lead int) []byte {
	at := int(offset % chunkSize)
	if at < lead || at+n > chunkSize {
		return nil
	}
	return s.chunkAt(offset)[at-lead : at+n : at+n]
}

func (s *store) get(offset uint64, into []byte) {
	for len(into) > 0 {
		n := copy(into, (*s.slot(offset))[offset%chunkSize:])
		offset, into = offset+uint64(n), into[n:]
	}
}

// drop gives back every chunk.
func (s *store) drop() {
	for _, held := range s.table {
		if held != nil {
			chunks.Put(held)
		}
	}
	s.table = nil
}

// free gives back the chunks wholly below offset, all of whose bytes were put.
// With none to free it leaves the table alone, which the first put may be making.
func (s *store) free(offset uint64) {
	for ; s.freed < offset/chunkSize && s.table != nil; s.freed++ {
		slot := s.slot(s.freed * chunkSize)
		chunks.Put(*slot)
		*slot = nil
	}
}
