package link

// A trace is Mahimahi's description of a link whose rate varies (Netravali and
// others, USENIX ATC 2015): the instants at which one full packet may leave.

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/textfile"
	"github.com/byteclock/byteclock/internal/units"
)

// turnBytes is what may leave in one turn: a full packet at MTU 1500.
const turnBytes = 1500 + packet.WireOverhead

// Trace is a list of turns: instants at which a link sends up to one full
// packet's worth of its queue. After the last turn it begins again.
type Trace struct{ turns []time.Duration }

// NewTrace returns the trace with these turns, which must be in order.
func NewTrace(turns []time.Duration) (*Trace, error) {
	switch {
	case len(turns) == 0 || turns[len(turns)-1] <= 0:
		return nil, errors.New("a trace needs a time above zero")
	case turns[0] < 0 || !slices.IsSorted(turns):
		return nil, errors.New("a trace's times must not be negative, nor fall")
	}
	return &Trace{slices.Clone(turns)}, nil
}

// LoadTrace reads a file in Mahimahi's format: a line for each turn, with its
// time in whole milliseconds. Blank lines and comments after # are skipped.
func LoadTrace(path string) (*Trace, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	var turns []time.Duration
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		ms, err := strconv.ParseUint(line, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %.40q is not a time in whole milliseconds; a Mahimahi trace has one on each line", path, i+1, line)
		}
		turn := time.Duration(ms) * time.Millisecond
		if len(turns) > 0 && turn < turns[len(turns)-1] {
			return nil, fmt.Errorf("%s:%d: %d is earlier than the time before it", path, i+1, ms)
		}
		turns = append(turns, turn)
	}
	trace, err := NewTrace(turns)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return trace, nil
}

// Rate returns the mean wire rate.
func (t *Trace) Rate() units.Rate {
	return units.RateOf(units.Bytes(len(t.turns))*turnBytes, t.turns[len(t.turns)-1])
}

func (t *Trace) period() float64 { return float64(t.turns[len(t.turns)-1]) }

// turnsBy counts the turns up to a time, those at it included.
func (t *Trace) turnsBy(at float64) int {
	laps := math.Floor(at / t.period())
	at -= laps * t.period()
	return int(laps)*len(t.turns) + sort.Search(len(t.turns), func(i int) bool { return float64(t.turns[i]) > at })
}

// bytes returns what the link can send after one time and up to another.
func (t *Trace) bytes(from, to float64) float64 {
	return float64(t.turnsBy(to)-t.turnsBy(from)) * turnBytes
}

// finish returns when the link has sent bytes that were waiting at a time.
func (t *Trace) finish(from, bytes float64) float64 {
	last := t.turnsBy(from) + int(math.Ceil(bytes/turnBytes)) - 1
	return float64(last/len(t.turns))*t.period() + float64(t.turns[last%len(t.turns)])
}
