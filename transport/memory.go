package transport

import (
	"github.com/byteclock/byteclock/internal/quota"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport/internal/stream"
)

// assuredBuffer is what each direction may hold however short memory is.
const assuredBuffer = stream.MinBuffer

// claims is a connection's part of the server's memory budget. Each direction
// fixes half of quota.PerConnection: its assured buffer, the chunk that an
// unaligned range adds, and as much again for tables and records.
type claims struct{ receiving, sending *quota.Claim }

func claimMemory(share *quota.Share) (c claims, ok bool) {
	if c.receiving, ok = share.Claim(quota.PerConnection / 2); ok {
		c.sending, ok = share.Claim(quota.PerConnection / 2)
	}
	if !ok {
		c.receiving.Release()
	}
	return c, ok
}

// hold asks that a direction may buffer wanted bytes, and returns how many it may.
func hold(claim *quota.Claim, wanted, inUse uint64) uint64 {
	return uint64(assuredBuffer + max(claim.Borrow(units.Bytes(wanted)-assuredBuffer, units.Bytes(inUse)-assuredBuffer), 0))
}

// Release frees the buffers of a connection that has ended, with whatever was
// not read. No Read or Write may be running, or follow.
func (c *Conn) Release() {
	if c.err == nil {
		return
	}
	c.sender.Drop()
	c.receiver.Drop()
	c.memory.receiving.Release()
	c.memory.sending.Release()
}
