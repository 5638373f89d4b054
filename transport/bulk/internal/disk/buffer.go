package disk

import (
	"sync"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Buffer holds the data of one frame. Go starts an object this large on a
// page boundary, as direct I/O needs; were it not so, the write would be
// refused and go through the page cache instead.
type Buffer [wire.MaxData]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer returns a buffer with any content.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) } //nolint:forcetypeassert // the pool holds nothing else

// Release gives the buffer back.
func (b *Buffer) Release() { buffers.Put(b) }

// A readBuffer is small enough to stay in the processor's cache while it is hashed.
type readBuffer [256 << 10]byte

var readers = sync.Pool{New: func() any { return new(readBuffer) }}
