package wire

import (
	"errors"
	"fmt"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// ErrProtocol marks a frame that the protocol does not allow.
var ErrProtocol = errors.New("file protocol violated")

// Violation returns an ErrProtocol with its reason.
func Violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrProtocol, fmt.Sprintf(format, args...))
}

// A codec runs one list of fields in either direction, so that the encoder and
// the decoder cannot disagree about a layout or a limit.
type codec struct {
	decoding bool
	bytes    []byte
	err      error
}

func (c *codec) require(ok bool, problem string) {
	if !ok && c.err == nil {
		c.err = Violation("%s", problem)
	}
}

func (c *codec) take(n int) []byte {
	if c.require(n <= len(c.bytes), "short frame"); c.err != nil {
		return nil
	}
	taken := c.bytes[:n]
	c.bytes = c.bytes[n:]
	return taken
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64 | ~int](c *codec, value *T, width int) {
	if !c.decoding {
		for shift := 8 * (width - 1); shift >= 0; shift -= 8 {
			c.bytes = append(c.bytes, byte(uint64(*value)>>shift))
		}
		return
	}
	var decoded uint64
	for _, b := range c.take(width) {
		decoded = decoded<<8 | uint64(b)
	}
	*value = T(decoded)
}

func (c *codec) size(value *int64) {
	number(c, value, 8)
	c.require(*value >= 0 && *value <= MaxSize, "a size or count out of range")
}

func (c *codec) sum(value *digest.Sum) {
	number(c, &value.Hi, 8)
	number(c, &value.Lo, 8)
}

func (c *codec) flag(value *bool) {
	var b uint8
	if *value {
		b = 1
	}
	number(c, &b, 1)
	c.require(b <= 1, "a flag that is neither 0 nor 1")
	if c.decoding {
		*value = b == 1
	}
}

func (c *codec) text(value *string, limit int, what string) {
	length := len(*value)
	if number(c, &length, 2); length > limit && c.err == nil {
		c.err = Violation("a %s longer than %d bytes", what, limit)
	}
	if c.decoding {
		*value = string(c.take(length))
	} else {
		c.bytes = append(c.bytes, *value...)
	}
}

func (c *codec) texts(values *[]string, most, limit int, what string) {
	count := len(*values)
	if number(c, &count, 2); count > most && c.err == nil {
		c.err = Violation("more than %d %ss", most, what)
	}
	for i := 0; i < count && c.err == nil; i++ {
		if c.decoding {
			*values = append(*values, "")
		}
		c.text(&(*values)[i], limit, what)
	}
}
