package disk

import (
	"sync"

	"github.com/byteclock/byteclock/internal/arena"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Buffer holds the data of one frame. O_DIRECT needs it page-aligned, as the pool's are, and
// as Go makes any object this large. If it were not, the write would fail with EINVAL and be
// repeated through the page cache.
type Buffer [wire.MaxData]byte

var (
	buffers      = arena.NewPool[Buffer](bufferMemory[:])
	bufferMemory [8*wire.MaxData + arena.HugePage]byte
)

// NewBuffer returns a buffer from a pool. It is not zeroed.
func NewBuffer() *Buffer { return buffers.Get() }

// Release gives the buffer back.
func (b *Buffer) Release() { buffers.Put(b) }

// A readBuffer is small enough to stay in the processor's cache while it is hashed.
type readBuffer [256 << 10]byte

var readers = sync.Pool{New: func() any { return new(readBuffer) }}
