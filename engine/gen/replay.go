package gen

import (
	"context"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/ether"
	"github.com/byteclock/byteclock/internal/input"
	"github.com/byteclock/byteclock/internal/replay"
	"github.com/byteclock/byteclock/internal/tomlfile"
	"github.com/byteclock/byteclock/internal/units"
)

// Forever, as a flow's Loops, repeats its capture until the run ends.
const Forever = -1

const (
	slowestReplay, fastestReplay = 1e-6, 1e6
	// longestPass keeps departure times far from overflowing.
	longestPass = 100 * 365 * 24 * time.Hour
)

// recording is a capture that has been read, and its name for messages.
type recording struct {
	*replay.Recording
	name string
}

// Load reads the plan's captures, each once, where "-" is standard input.
// Without it, New reads them, and cannot be interrupted.
func (p *Plan) Load(ctx context.Context) (err error) {
	type source struct {
		path     tomlfile.Path
		verbatim bool
		rewrite  string
	}
	read := map[source]*recording{}
	for i := range p.Flows {
		f := &p.Flows[i]
		key := source{f.Replay, f.verbatim(), f.Rewrite}
		if f.Replay != "" && read[key] == nil {
			if read[key], err = f.read(ctx); err != nil {
				return err
			}
		}
		f.recording = read[key]
	}
	return nil
}

func (f *Flow) read(ctx context.Context) (*recording, error) {
	rules, err := replay.ParseRules(f.Rewrite)
	if err != nil {
		return nil, err
	}
	file, err := input.Open(ctx, string(f.Replay))
	if err != nil {
		return nil, fmt.Errorf("cannot replay: %w", err)
	}
	defer file.Close()
	r, err := replay.Read(file, replay.Options{Contents: f.verbatim(), Rewrite: rules})
	if err != nil {
		return nil, fmt.Errorf("cannot replay %s: %w", file.Name, err)
	}
	return &recording{r, file.Name}, nil
}

func (f *Flow) validateReplay() error {
	switch _, err := replay.ParseRules(f.Rewrite); {
	case f.Loops < Forever || f.Loops != 0 && f.Replay == "":
		return tomlfile.Invalid("loops", "is how many times to replay a capture")
	case f.Speed != 0 && f.Replay == "":
		return tomlfile.Invalid("speed", "is how fast to replay a capture")
	case f.Speed != 0 && f.Rate != Rate{}:
		return tomlfile.Invalid("speed", "scales the capture's own timing, which a rate replaces; give one of the two")
	case f.Speed != 0 && !(f.Speed >= slowestReplay && f.Speed <= fastestReplay):
		return tomlfile.Invalid("speed", "must be from %.6f to %.0f", slowestReplay, fastestReplay)
	case f.Rewrite != "" && !f.verbatim():
		return tomlfile.Invalid("rewrite", "changes the captured frames, which only a replay with no destination sends")
	case err != nil:
		return tomlfile.Invalid("rewrite", "%v", err)
	}
	return nil
}

// replayLimit returns how many packets the flow's loops make.
func (f *Flow) replayLimit(steps int) uint64 {
	loops := uint64(max(f.Loops, 1))
	if f.Replay == "" || f.Loops == Forever || loops > math.MaxUint64/uint64(steps) {
		return math.MaxUint64
	}
	return loops * uint64(steps)
}

// loadCapture makes a shape of a capture, with frames that fit the port.
func loadCapture(f *Flow, info port.Info) (s shape, err error) {
	r := f.recording
	if r == nil {
		if r, err = f.read(context.Background()); err != nil {
			return s, err
		}
	}
	room := replay.Port{MTU: info.MTU, TagRoom: ether.TagLen, Dot1QOnly: true}
	if info.MaxFrame > 0 {
		room.TagRoom, room.Dot1QOnly = info.MaxFrame-info.MTU-ether.HeaderLen, false
	}
	raised := 0
	notes, err := r.Fit(room, func(frame replay.Frame) {
		if n := len(s.steps); n > 0 {
			s.steps[n-1].gap = float64(frame.Wait)
		}
		size := max(frame.Length+fcsLen, minFrame)
		if f.verbatim() {
			s.frames = append(s.frames, frame.Data)
		} else if size < f.smallestFrame() {
			size = f.smallestFrame()
			raised++
		}
		s.steps = append(s.steps, step{size: size})
	})
	s.notes = slices.Concat(r.Notes, notes)
	if raised > 0 {
		s.notes = append(s.notes, fmt.Sprintf("%d captured frames are sent as %d bytes, the least that holds the headers", raised, f.smallestFrame()))
	}
	if r.Steps != "" && f.Rate == (Rate{}) {
		s.notes = append(s.notes, r.Steps)
	}
	if err == nil {
		err = s.timeReplay(f, info.LinkRate)
	}
	if err != nil {
		return s, fmt.Errorf("cannot replay %s: %w", r.name, err)
	}
	for i, note := range s.notes {
		s.notes[i] = r.name + ": " + note
	}
	return s, nil
}

// timeReplay scales the capture's gaps, and announces how long the replay will
// take. The mean gap follows the last packet, for when the capture repeats.
func (s *shape) timeReplay(f *Flow, link units.Rate) (err error) {
	var span float64
	for _, each := range s.steps {
		span += each.gap
	}
	switch gaps := float64(len(s.steps) - 1); {
	case f.Rate != Rate{}:
		s.rate, err = f.Rate.onWire(s.meanWire(), link)
	case span == 0:
		s.rate = units.Rate(math.Inf(1))
	default:
		s.steps[len(s.steps)-1].gap = span / gaps
		own := units.Rate(s.meanWire() * 8e9 * gaps / span)
		if s.rate = own; f.Speed != 0 {
			s.rate = own * units.Rate(f.Speed)
		} else if link > 0 && own > link {
			s.rate, s.notes = link, append(s.notes, fmt.Sprintf("it averages %v on the wire, so it is slowed to the link's %v", own, link))
		}
		for i := range s.steps {
			s.steps[i].gap *= float64(own / s.rate)
		}
	}
	if err != nil {
		return err
	}
	gap := s.meanWire() * s.rate.Nanos(1)
	if gap*float64(len(s.steps)) > float64(longestPass) {
		return fmt.Errorf("it would take %s; give a rate, or a higher speed", lengthText(gap*float64(len(s.steps))))
	}
	s.notes = append(s.notes, s.announce(f, gap))
	return nil
}

// announce describes the replay, given its mean gap in nanoseconds.
func (s *shape) announce(f *Flow, gap float64) string {
	frames := float64(len(s.steps))
	text := fmt.Sprintf("replaying %d frames", len(s.steps))
	switch {
	case frames == 1:
		text = "replaying 1 frame"
	case s.paced():
		text += fmt.Sprintf(" over %s, at %v (wire)", lengthText(gap*(frames-1)), s.rate)
	default:
		text += " with no gaps"
	}
	switch {
	case f.Loops == Forever:
		text += ", again and again until the run ends"
	case f.Loops > 1 && s.paced():
		text += fmt.Sprintf(", %d times: %s in all", f.Loops, lengthText(gap*(frames*float64(f.Loops)-1)))
	case f.Loops > 1:
		text += fmt.Sprintf(", %d times", f.Loops)
	}
	return text
}

func lengthText(nanos float64) string {
	const day = 24 * float64(time.Hour)
	switch {
	case nanos >= 2*day:
		return fmt.Sprintf("%.0f days", nanos/day)
	case nanos >= float64(time.Minute):
		return time.Duration(nanos).Round(time.Second).String()
	case nanos >= float64(time.Second):
		return fmt.Sprintf("%.3f s", nanos/1e9)
	}
	return fmt.Sprintf("%.3f ms", nanos/1e6)
}

// addressFrames gives addresses to frames that were captured without any.
func (s *stream) addressFrames(own net.HardwareAddr) {
	const macLen = 6
	for _, frame := range s.frames {
		if len(frame) >= 2*macLen && [2 * macLen]byte(frame) == [2 * macLen]byte{} {
			copy(frame, layers.EthernetBroadcast)
			copy(frame[macLen:], own)
		}
	}
}
