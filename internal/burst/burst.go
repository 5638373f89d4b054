// Package burst is how a generator hands a port many frames at once, and how a
// sink takes them. Only some ports can do either.
//
// The generator loads a deck: a cycle of frame templates, called cards. It then
// asks for runs, "so many frames from this time on", and the port deals them
// from the deck in order. Nothing passes between the two for a single frame.
package burst

import "github.com/byteclock/byteclock/internal/units"

const (
	// HeadLen is the part of a frame that a card holds.
	HeadLen = 80
	// MaxRun is the most frames in a run.
	MaxRun = 256
	// MaxFields is the most fields that count in a deck.
	MaxFields = 5
)

// Deck is a cycle of UDP frames. Each frame that is dealt is its card, with the
// fields, the counters and the checksums filled in.
type Deck struct {
	Cards []Card
	// Frames are numbered from zero, and this many in a row share a number: one
	// for each flow.
	Flows int
	// Fields count like an odometer: the first with each number, and each other
	// when the one before it wraps.
	Fields []Field
	// A noisy frame's payload starts at the 16-bit word of Noise that the top
	// NoiseBits of the 32-bit product of its number and NoiseStride name.
	Noise                  []byte
	NoiseStride, NoiseBits uint32
}

// Card is a frame whose counters are zero. Past Head it is all zeros, and its
// checksums are right for that.
type Card struct {
	Head [HeadLen]byte
	// Length leaves out the FCS. Gap is the nanoseconds to the next frame's start.
	Length int
	Gap    float64
	// Counters is the offset of two big-endian 32-bit words: the frame's number,
	// and when it is due in nanoseconds. If Noisy, all after them is noise.
	Counters int
	Noisy    bool
	// These are offsets too. IPv6 has no checksum of its own, and gives zero.
	UDPChecksum, IPChecksum int
}

// Field is a big-endian 32-bit word of the headers that takes Count values, Step
// apart, from the one on the card. InIP and InUDP say which checksums cover it.
type Field struct {
	At          int
	Step, Count uint32
	InIP, InUDP bool
}

// Run is the deck's next Frames frames.
type Run struct {
	Frames int
	// At and Picos are when the first is due. If the run is not Paced, they all
	// leave as soon as they can, and At only goes into their counters.
	At    units.Time
	Picos uint16
	Paced bool
	// The port's Poll reports the last frame's departure under Tag. With TimesEach
	// it reports every frame's, under tags that count up to that one.
	Tag       uint64
	TimesEach bool
}

// Loader is a raw port that can deal.
type Loader interface {
	// Load copies a deck, in place of any other. It returns nil if the port
	// cannot deal it now, and the caller must then send frame by frame.
	Load(deck *Deck) Dealer
}

// Dealer sends runs. They keep their order among the port's other frames.
type Dealer interface {
	// Ready reports whether there is room for a run. If not, the port's Wait
	// returns when there is.
	Ready() bool
	// Deal queues a run, after Ready has said that it may.
	Deal(run Run)
}
