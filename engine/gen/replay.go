package gen

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/units"
)

// maxReplayMemory bounds a capture, which is held in memory so that the disk
// cannot disturb its timing.
const maxReplayMemory = 2 * units.GiB

// loadCapture reads a whole capture into a shape with the original timing.
func loadCapture(f *Flow) (shape, error) {
	file, err := os.Open(string(f.Replay))
	if err != nil {
		return shape{}, fmt.Errorf("cannot replay: %w", err)
	}
	defer func() { _ = file.Close() }()
	s, err := readCapture(file, f)
	if err != nil {
		return shape{}, fmt.Errorf("cannot replay %s: %w", f.Replay, err)
	}
	return s, nil
}

func readCapture(source io.Reader, f *Flow) (s shape, err error) {
	reader, err := capture.NewReader(source)
	if err != nil {
		return s, err
	}
	var first, latest units.Time
	var memory units.Bytes
	raised, timed := 0, false
	for {
		captured, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return s, fmt.Errorf("after %d packets: %w", len(s.steps), err)
		}
		frame, length, err := asEthernet(captured)
		if err != nil {
			return s, fmt.Errorf("packet %d: %w", len(s.steps)+1, err)
		}
		// A packet stamped before its predecessor follows it at once.
		if !timed {
			first, latest, timed = captured.Time, captured.Time, !captured.Untimed
		} else if captured.Time > latest {
			s.steps[len(s.steps)-1].gap, latest = float64(captured.Time-latest), captured.Time
		}
		size := max(length+fcsLen, minFrame)
		if f.verbatim() {
			s.frames = append(s.frames, slices.Clone(frame))
			memory += units.Bytes(len(frame))
		} else if size < f.smallestFrame() {
			size = f.smallestFrame()
			raised++
		}
		s.steps = append(s.steps, step{size: size})
		const bookkeeping = 40
		if memory += bookkeeping; memory > maxReplayMemory {
			return s, fmt.Errorf("it needs more than %v of memory; replay a part of it", maxReplayMemory)
		}
	}
	if raised > 0 {
		s.notes = append(s.notes, fmt.Sprintf("%d captured frames are sent as %d bytes, the least that holds the headers", raised, f.smallestFrame()))
	}
	return s, s.closeLoop(float64(latest-first), f)
}

// closeLoop puts the mean gap after the last packet, for when the capture repeats.
func (s *shape) closeLoop(span float64, f *Flow) error {
	switch {
	case len(s.steps) == 0:
		return errors.New("it holds no packets")
	case f.Rate != Rate{}:
		return nil
	case span == 0:
		return errors.New("its packets span no time; give a rate")
	}
	meanGap := span / float64(len(s.steps)-1)
	s.steps[len(s.steps)-1].gap = meanGap
	s.rate = units.Rate(s.meanWire() * 8e9 / meanGap)
	return nil
}

// asEthernet returns what was captured of a frame, and the frame's true length
// without its FCS. Other link layers get an Ethernet header with no addresses.
func asEthernet(captured capture.Packet) (frame []byte, length int, err error) {
	if captured.Link == capture.LinkEthernet {
		return captured.Data, captured.Length, nil
	}
	etherType, offset := captured.Network()
	if etherType == 0 {
		return nil, 0, fmt.Errorf("link type %d cannot be sent as Ethernet", captured.Link)
	}
	frame = binary.BigEndian.AppendUint16(make([]byte, ether.HeaderLen-2), etherType)
	return append(frame, captured.Data[offset:]...), captured.Length - offset + ether.HeaderLen, nil
}
