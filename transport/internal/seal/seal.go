// Package seal encrypts and authenticates Data packets, and rejects replays. It does
// no I/O.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
	"slices"

	"github.com/byteclock/byteclock/internal/gcm"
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
func (s *Secret) next() *gcm.Key {
	key := s.derive("byteclock key")
	*s = s.derive("byteclock next")
	return gcm.NewKey(key)
}

// leading returns the messages at the start of batch that share a key, and their epoch.
func leading(batch []gcm.Message) (same []gcm.Message, epoch uint64) {
	epoch = batch[0].Number >> epochBits
	n := 1
	for n < len(batch) && batch[n].Packet != nil && batch[n].Number>>epochBits == epoch {
		n++
	}
	return batch[:n], epoch
}

// Sealer protects the packets of one direction.
type Sealer struct {
	secret Secret
	key    *gcm.Key
	epoch  uint64
}

// NewSealer returns a Sealer at the first epoch.
func NewSealer(secret Secret) *Sealer {
	s := &Sealer{secret: secret}
	s.key = s.secret.next()
	return s
}

// Seal encrypts packets, whose numbers must rise within and between calls.
func (s *Sealer) Seal(batch []gcm.Message) {
	for len(batch) > 0 {
		same, epoch := leading(batch)
		for ; s.epoch < epoch; s.epoch++ {
			s.key = s.secret.next()
		}
		s.key.Seal(same)
		batch = batch[len(same):]
	}
}

// Opener checks the packets of one direction.
type Opener struct {
	secret Secret
	// The next key is made in advance, so that a forgery never causes a derivation.
	previous, current, next *gcm.Key
	epoch                   uint64
}

// NewOpener returns an Opener at the first epoch.
func NewOpener(secret Secret) *Opener {
	o := &Opener{secret: secret}
	o.current = o.secret.next()
	o.next = o.secret.next()
	return o
}

// Open decrypts packets and sets Opened on the authentic ones. It skips messages with no packet.
func (o *Opener) Open(batch []gcm.Message) {
	for len(batch) > 0 {
		if batch[0].Packet == nil {
			batch = batch[1:]
			continue
		}
		same, epoch := leading(batch)
		switch {
		case epoch == o.epoch:
			o.current.Open(same)
		case epoch+1 == o.epoch:
			o.previous.Open(same)
		case epoch == o.epoch+1:
			o.next.Open(same)
			if slices.ContainsFunc(same, func(m gcm.Message) bool { return m.Opened }) {
				o.previous, o.current, o.next, o.epoch = o.current, o.next, o.secret.next(), epoch
			}
		}
		batch = batch[len(same):]
	}
}
