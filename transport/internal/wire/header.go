// Package wire reads and writes the transport's packets and frames, as
// docs/protocol.md lays them out. Parsers never allocate or keep their input.
package wire

import (
	"encoding/binary"

	"github.com/byteclock/byteclock/internal/gcm"
)

// Version is the protocol version that handshakes carry.
const Version = 1

// Kind is a packet's first byte.
type Kind byte

// Packet kinds.
const (
	Hello Kind = iota + 1
	Retry
	Welcome
	Refuse
	Data
)

// Sizes of the fixed parts of packets.
const (
	prefixLen = 1 + 8
	// HeaderLen is the clear part of a Data packet: the prefix, and seven bytes of number.
	HeaderLen = gcm.HeaderLen
	// TagLen is the authentication tag that ends a Data packet.
	TagLen = gcm.TagLen
	// Overhead is what a Data packet adds to its frames.
	Overhead = HeaderLen + TagLen
)

const numberMask = 1<<56 - 1

// Split returns the kind and connection ID that every packet starts with, and the rest.
func Split(packet []byte) (kind Kind, id uint64, body []byte, ok bool) {
	if len(packet) < prefixLen {
		return 0, 0, nil, false
	}
	return Kind(packet[0]), binary.BigEndian.Uint64(packet[1:]), packet[prefixLen:], true
}

func appendPrefix(b []byte, kind Kind, id uint64) []byte {
	return binary.BigEndian.AppendUint64(append(b, byte(kind)), id)
}

// PutHeader writes a Data packet's header.
func PutHeader(packet []byte, id, number uint64) {
	// The number's unused top byte is overwritten by the ID's last.
	binary.BigEndian.PutUint64(packet[prefixLen-1:], number)
	packet[0] = byte(Data)
	binary.BigEndian.PutUint64(packet[1:], id)
}

// Number returns a Data packet's number, or false if it is too short to hold a frame.
func Number(packet []byte) (uint64, bool) {
	if len(packet) <= Overhead {
		return 0, false
	}
	return binary.BigEndian.Uint64(packet[prefixLen-1:]) & numberMask, true
}

// SamePrefix reports whether other has the kind and the connection ID of a packet that Split took.
func SamePrefix(packet, other []byte) bool {
	return len(other) >= prefixLen && [prefixLen]byte(packet) == [prefixLen]byte(other)
}
