package wire

import (
	"errors"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// Latest is the newest version. Version 2 adds the frames in this file, and
// changes no layout of version 1.
const Latest = 2

// ErrVersion marks something that one end is too old for.
var ErrVersion = errors.New("versions differ")

// A client that can do with version 1 opens with that, and adds one of these to
// its request's patterns. No name holds a NUL, so an old server is unaffected.
const (
	// Offer says that the client knows version 2.
	Offer = "\x002"
	// OfferOptions adds that it will send Options once the server opens with version 2.
	OfferOptions = "\x002O"
)

// Limits on what a peer may send in version 2.
const (
	// MaxValues is the most values in one Option frame, which they cannot overfill.
	MaxValues = 250
	// MaxOptions is the most that all values may cost, each ValueCost plus its length.
	MaxOptions = 64 << 20
	ValueCost  = 16
	// MaxMarks is the most Marks on entries that have not been ended.
	MaxMarks = 4096
)

// Option asks for something beyond the Request. Its values may be spread over
// several frames. One without a name ends the options. A server refuses a name
// that it does not know, so later options need no new version.
type Option struct {
	Name   string
	Values []string
}

func (m *Option) code(c *codec) byte {
	c.text(&m.Name, MaxName, "name")
	c.texts(&m.Values, MaxValues, MaxPath, "value")
	return 'O'
}

// A Mark is a place in a file, with the digest of all before it. As a frame it
// precedes a Verdict, and says that the receiver holds those bytes.
type Mark struct {
	Offset int64
	Sum    digest.Sum
}

func (m *Mark) code(c *codec) byte {
	c.size(&m.Offset)
	c.sum(&m.Sum)
	c.require(m.Offset%digest.Page == 0, "a mark inside a page")
	return 'M'
}

// Placed precedes the first Verdict if the only source takes the destination's
// name, instead of going into it.
type Placed struct{}

func (*Placed) code(*codec) byte { return 'P' }

// Gone names something that the receiver has deleted, or would in a dry run.
type Gone struct{ Path string }

func (m *Gone) code(c *codec) byte {
	c.text(&m.Path, MaxPath, "path")
	return 'G'
}

// Cause precedes an Abort, or a Report with failures, and names their kind.
type Cause struct{ Name string }

func (m *Cause) code(c *codec) byte {
	c.text(&m.Name, MaxName, "name")
	return 'C'
}
