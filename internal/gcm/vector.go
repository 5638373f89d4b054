//go:build dpdk && amd64

package gcm

/*
#cgo CFLAGS: -O2 -Wall -Wextra -Wno-unused-parameter
#cgo LDFLAGS: -ldl
#cgo noescape gcm_expand
#cgo nocallback gcm_expand
#cgo noescape gcm_run
#cgo nocallback gcm_run
#include "vector.h"
*/
import "C"

import (
	"bytes"
	"crypto/fips140"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/cpu"
)

// VectorFits reports whether this build and processor could use libipsec-mb. Only
// with VAES is it much faster than the standard library.
func VectorFits() bool { return cpu.X86.HasAVX2 && cpu.X86.HasBMI2 && bool(C.gcm_has_vaes()) }

func hasAVX512() bool {
	x := &cpu.X86
	return x.HasAVX512F && x.HasAVX512BW && x.HasAVX512DQ && x.HasAVX512VL
}

// Vector reports whether batches go through libipsec-mb. The first call loads it.
func Vector() bool { return loaded() }

var loaded = sync.OnceValue(func() bool {
	refused, _ := strconv.ParseBool(os.Getenv("BYTECLOCK_NO_VECTOR_AES"))
	return !refused && !fips140.Enabled() && VectorFits() && bool(C.gcm_load(C.bool(hasAVX512()))) && agrees()
})

// agrees tries the library against the standard one, since any release of it may be installed.
func agrees() bool {
	key := NewKey([32]byte{1, 2, 3})
	plain := bytes.Repeat([]byte("byteclock"), 167)
	want, got := Message{Packet: slices.Clone(plain), Number: 1 << 40}, []Message{{Packet: slices.Clone(plain), Number: 1 << 40}}
	key.seal(&want)
	key.vector.run(got, true)
	if !bytes.Equal(got[0].Packet, want.Packet) {
		return false
	}
	key.vector.run(got, false)
	return got[0].Opened && bytes.HasPrefix(plain, got[0].Packet[:len(plain)-TagLen])
}

// vectorKey is expanded at its first batch, which most connections never have.
type vectorKey struct {
	secret   [32]byte
	expanded *C.struct_gcm_key
}

func newVectorKey(secret [32]byte) vectorKey { return vectorKey{secret: secret} }

func (k *vectorKey) run(batch []Message, sealing bool) {
	if k.expanded == nil {
		k.expanded = new(C.struct_gcm_key)
		C.gcm_expand(k.expanded, (*C.uint8_t)(&k.secret[0]))
	}
	var jobs [64]C.struct_gcm_job
	for part := range slices.Chunk(batch, len(jobs)) {
		for i := range part {
			m, job := &part[i], &jobs[i]
			length := len(m.text())
			job.packet, job.plain, job.number, job.length = address(m.Packet), 0, C.uint64_t(m.Number), C.uint32_t(length)
			if m.Plain != nil {
				_ = m.Plain[:length][Lead-1] // C checks no bounds
				job.plain = address(m.Plain)
			}
		}
		C.gcm_run(k.expanded, &jobs[0], C.int(len(part)), C.bool(sealing))
		for i := range part {
			part[i].Opened = bool(jobs[i].opened)
		}
	}
	runtime.KeepAlive(batch)
}

// address hides a pointer from cgo, which would have each one pinned. The buffers
// cannot move: they also go to the standard cipher's interface, so they are never on a stack.
func address(b []byte) C.uintptr_t { return C.uintptr_t(uintptr(unsafe.Pointer(&b[0]))) }
