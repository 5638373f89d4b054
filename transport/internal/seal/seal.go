// Package seal encrypts and authenticates Data packets, and rejects replays.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"github.com/byteclock/byteclock/transport/internal/wire"
)

// epochBits gives each key 2^21 packets, a quarter of AES-GCM's limit (RFC 9001, 6.6).
const epochBits = 21

// Secret is one direction's secret from the handshake.
type Secret [32]byte

func (s *Secret) derive(label string) Secret {
	mac := hmac.New(sha256.New, s[:])
	mac.Write([]byte(label))
	return Secret(mac.Sum(nil))
}

// next returns the cipher of the coming epoch and steps the secret, one way,
// so that a stolen state does not open old traffic.
func (s *Secret) next() cipher.AEAD {
	key := s.derive("byteclock key")
	*s = s.derive("byteclock next")
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // the key's size is fixed
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // the block's size is fixed
	}
	return aead
}

// Sealer protects the packets of one direction.
type Sealer struct {
	secret Secret
	aead   cipher.AEAD
	epoch  uint64
	nonce  [12]byte
}

// NewSealer returns a Sealer at the first epoch.
func NewSealer(secret Secret) *Sealer {
	s := &Sealer{secret: secret}
	s.aead = s.secret.next()
	return s
}

// Seal encrypts packet in place; its last wire.TagLen bytes take the tag.
// Numbers must rise from call to call.
func (s *Sealer) Seal(packet []byte, number uint64) {
	for ; s.epoch < number>>epochBits; s.epoch++ {
		s.aead = s.secret.next()
	}
	binary.BigEndian.PutUint64(s.nonce[4:], number)
	frames := packet[wire.HeaderLen : len(packet)-wire.TagLen]
	s.aead.Seal(frames[:0], s.nonce[:], frames, packet[:wire.HeaderLen])
}

// Opener checks the packets of one direction.
type Opener struct {
	secret Secret
	// The next key is made in advance, so that a forgery never causes a derivation.
	previous, current, next cipher.AEAD
	epoch                   uint64
	nonce                   [12]byte
}

// NewOpener returns an Opener at the first epoch.
func NewOpener(secret Secret) *Opener {
	o := &Opener{secret: secret}
	o.current = o.secret.next()
	o.next = o.secret.next()
	return o
}

// Open decrypts packet in place and reports whether it is authentic.
func (o *Opener) Open(packet []byte, number uint64) bool {
	var aead cipher.AEAD
	epoch := number >> epochBits
	switch {
	case epoch == o.epoch:
		aead = o.current
	case epoch == o.epoch+1:
		aead = o.next
	case epoch+1 == o.epoch:
		aead = o.previous
	default:
		return false
	}
	binary.BigEndian.PutUint64(o.nonce[4:], number)
	sealed := packet[wire.HeaderLen:]
	if _, err := aead.Open(sealed[:0], o.nonce[:], sealed, packet[:wire.HeaderLen]); err != nil {
		return false
	}
	if epoch > o.epoch {
		o.previous, o.current, o.next, o.epoch = o.current, o.next, o.secret.next(), epoch
	}
	return true
}
