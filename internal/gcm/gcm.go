// Package gcm seals and opens batches of packets with AES-256-GCM. It holds no
// cipher of its own: it calls the standard library's or, in the DPDK build, the
// vector code of Intel's libipsec-mb if the host has that.
package gcm

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"

	"github.com/byteclock/byteclock/internal/prefetch"
)

// A packet is a clear header, which is authenticated, its text, and a tag.
const (
	HeaderLen = 16
	TagLen    = 16
	// Lead is how much of the text stays in the packet when the rest lies elsewhere.
	Lead = 9
)

// Message is one packet to seal or open.
type Message struct {
	Packet []byte
	// Number makes the nonce.
	Number uint64
	// Plain, if set, is where the plaintext is or goes, which spares a copy. It is as
	// long as the text. The first Lead bytes of plaintext are still in the packet:
	// the cipher needs them in one piece with the rest, so it borrows Plain's
	// first Lead bytes and puts them back.
	Plain []byte
	// Opened says that the packet is authentic. If not, its text and Plain hold rubbish.
	Opened bool
}

func (m *Message) text() []byte { return m.Packet[HeaderLen : len(m.Packet)-TagLen] }

// warm fetches a message's memory while the cipher works on the one before. A
// device or another core had it last, and the cipher would stall on every line.
func (m *Message) warm(sealing bool) {
	const warmed = 2048 // after so much of the stream, the processor fetches ahead by itself
	if sealing {
		prefetch.ForWriting(m.Packet)
	}
	if m.Plain != nil {
		prefetch.ForWriting(m.Plain[:min(len(m.Plain), warmed)])
	}
}

// Key is for one goroutine at a time.
type Key struct {
	aead   cipher.AEAD
	nonce  [12]byte
	vector vectorKey
}

// NewKey returns a Key for the given secret.
func NewKey(secret [32]byte) *Key {
	block, err := aes.NewCipher(secret[:])
	if err != nil {
		panic(err) // the key's size is fixed
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // the block's size is fixed
	}
	return &Key{aead: aead, vector: newVectorKey(secret)}
}

// Seal encrypts each packet and writes its tag.
func (k *Key) Seal(batch []Message) {
	if len(batch) > 1 && Vector() {
		k.vector.run(batch, true)
		return
	}
	for i := range batch {
		if i+1 < len(batch) {
			batch[i+1].warm(true)
		}
		k.seal(&batch[i])
	}
}

// Open decrypts each packet and sets Opened.
func (k *Key) Open(batch []Message) {
	if len(batch) > 1 && Vector() {
		k.vector.run(batch, false)
		return
	}
	for i := range batch {
		if i+1 < len(batch) {
			batch[i+1].warm(false)
		}
		k.open(&batch[i])
	}
}

func (k *Key) seal(m *Message) {
	binary.BigEndian.PutUint64(k.nonce[4:], m.Number)
	header, text := m.Packet[:HeaderLen], m.text()
	if m.Plain == nil {
		k.aead.Seal(text[:0], k.nonce[:], text, header)
		return
	}
	borrowed := (*[Lead]byte)(m.Plain)
	saved := *borrowed
	*borrowed = [Lead]byte(text)
	k.aead.Seal(text[:0], k.nonce[:], m.Plain[:len(text)], header)
	*borrowed = saved
}

func (k *Key) open(m *Message) {
	binary.BigEndian.PutUint64(k.nonce[4:], m.Number)
	header, sealed := m.Packet[:HeaderLen], m.Packet[HeaderLen:]
	if m.Plain == nil {
		_, err := k.aead.Open(sealed[:0], k.nonce[:], sealed, header)
		m.Opened = err == nil
		return
	}
	borrowed := (*[Lead]byte)(m.Plain[:len(m.text())])
	saved := *borrowed
	_, err := k.aead.Open(m.Plain[:0], k.nonce[:], sealed, header)
	m.Opened = err == nil
	*(*[Lead]byte)(sealed), *borrowed = *borrowed, saved
}
