package burst

import "github.com/byteclock/byteclock/internal/units"

// KeyLen is how much of a UDP payload names a flow. The counters follow it.
const KeyLen = 6

// Sifting is a raw port that can read the counters of known flows itself, so that
// a sink need not see their frames.
type Sifting interface {
	// Sifter returns nil if the port cannot do so as it is set up.
	Sifter() Sifter
}

// Sifter sifts untagged IPv4 without options.
type Sifter interface {
	// Sift asks for the frames whose payload starts with key to come as Marks of
	// that flow, in place of coming from Poll. Any of them may come whole all the same.
	Sift(key [KeyLen]byte, flow uint16)
	// Marks lends, until the next Poll, what arrived after the frames that Poll
	// has given and before the next one. Call it after each Poll.
	Marks() []Mark
	// Close has Poll give every frame again. Marks that were not read are lost.
	Close()
}

// Mark stands for frames that arrived together, and are alike but for one thing
// that counts up: either their number, or else their flow. So one of Numbers and
// Flows is 1, and the other counts the frames. It is struct bc_mark in C.
type Mark struct {
	At units.Time
	// Number, Due and Flow are the first frame's.
	Number, Due    uint32
	Flow           uint16
	Numbers, Flows uint16
	// Length leaves out the FCS.
	Length uint16
}
