// Package stream buffers the two halves of a connection's byte stream between
// an application's goroutine and the connection's owner, without locks.
package stream

import "sync"

const chunkSize = 128 << 10

type chunk [chunkSize]byte

// chunks is shared so that memory follows the bytes held, not the windows offered.
var chunks = sync.Pool{New: func() any { return new(chunk) }}

// store holds a sliding range of a stream. One goroutine puts and another gets
// and frees; the offsets that they publish keep them on different bytes.
type store struct {
	span  uint64 // the most bytes ever between the freed offset and the highest put
	table []*chunk
	freed uint64 // chunks below this index are gone
}

func (s *store) slot(offset uint64) **chunk {
	return &s.table[offset/chunkSize%uint64(len(s.table))]
}

func (s *store) put(offset uint64, data []byte) {
	if s.table == nil && len(data) > 0 {
		s.table = make([]*chunk, s.span/chunkSize+2)
	}
	for len(data) > 0 {
		slot := s.slot(offset)
		if *slot == nil {
			*slot = chunks.Get().(*chunk)
		}
		n := copy((*slot)[offset%chunkSize:], data)
		offset, data = offset+uint64(n), data[n:]
	}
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
