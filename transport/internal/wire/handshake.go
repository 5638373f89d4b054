package wire

import "encoding/binary"

const (
	// CookieLen is the size of the server's proof-of-address token.
	CookieLen = 8 + 16
	// HelloLen is the smallest Hello. It exceeds every answer to one, so a
	// forged source address gains nothing.
	HelloLen = 256
)

// Cookie is opaque to clients. All zeros means none.
type Cookie [CookieLen]byte

// HelloBody is what follows a Hello's prefix.
type HelloBody struct {
	Version byte
	Cookie  Cookie
	Noise   []byte
}

// AppendHello appends a padded Hello to the empty slice b.
func AppendHello(b []byte, id uint64, cookie Cookie, noise []byte) []byte {
	b = append(appendPrefix(b, Hello, id), Version)
	b = append(append(b, cookie[:]...), byte(len(noise)))
	b = append(b, noise...)
	return append(b, make([]byte, max(HelloLen-len(b), 0))...)
}

// ParseHello reads a Hello. Of another version, only Version is set.
func ParseHello(body []byte) (hello HelloBody, ok bool) {
	if len(body) < HelloLen-prefixLen {
		return hello, false
	}
	if hello.Version = body[0]; hello.Version != Version {
		return hello, true
	}
	hello.Cookie = Cookie(body[1:])
	size, rest := int(body[1+CookieLen]), body[2+CookieLen:]
	if size > len(rest) {
		return hello, false
	}
	hello.Noise = rest[:size]
	return hello, true
}

// AppendRetry appends a Retry.
func AppendRetry(b []byte, id uint64, cookie Cookie) []byte {
	return append(appendPrefix(b, Retry, id), cookie[:]...)
}

// ParseRetry reads a Retry.
func ParseRetry(body []byte) (Cookie, bool) {
	if len(body) < CookieLen {
		return Cookie{}, false
	}
	return Cookie(body), true
}

// AppendWelcome appends a Welcome, whose body is the second Noise message.
func AppendWelcome(b []byte, id uint64, noise []byte) []byte {
	return append(appendPrefix(b, Welcome, id), noise...)
}

// Refusal is why a server turned a Hello down.
type Refusal byte

// Refusals.
const (
	RefusedVersion Refusal = iota + 1
	RefusedKey
	RefusedBusy
	RefusedClosing
)

// AppendRefuse appends a Refuse.
func AppendRefuse(b []byte, id uint64, why Refusal) []byte {
	return append(appendPrefix(b, Refuse, id), Version, byte(why))
}

// ParseRefuse reads a Refuse.
func ParseRefuse(body []byte) (Refusal, bool) {
	if len(body) < 2 {
		return 0, false
	}
	return Refusal(body[1]), true
}

// Params is what each end tells the other inside its Noise message.
type Params struct {
	MTU    uint16
	Window uint32
	Stamp  byte
	// RateCap holds until the first RateCap frame. Zero, for none, is left out.
	RateCap uint32
}

// Append appends the parameters.
func (p Params) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(b, p.MTU)
	b = append(binary.BigEndian.AppendUint32(b, p.Window), p.Stamp)
	if p.RateCap != 0 {
		b = binary.BigEndian.AppendUint32(b, p.RateCap)
	}
	return b
}

// ParseParams ignores trailing bytes, which later versions may define.
func ParseParams(b []byte) (Params, bool) {
	if len(b) < 7 {
		return Params{}, false
	}
	p := Params{MTU: binary.BigEndian.Uint16(b), Window: binary.BigEndian.Uint32(b[2:]), Stamp: b[6]}
	if len(b) >= 11 {
		p.RateCap = binary.BigEndian.Uint32(b[7:])
	}
	return p, true
}
