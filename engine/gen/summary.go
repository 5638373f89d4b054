package gen

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// A summary tells a sink how many packets each flow sent, so that loss after the
// last arrival counts too. Each destination address and port gets its own, in as
// many parts as it takes. A part is one payload, big-endian:
//
//	0   0xBC, then 0x81: a summary of version 1. No sink takes that for a marker
//	2   run, as in the marker
//	4   which of the run's summaries this is
//	6   part, from zero
//	8   how many parts there are
//	10  the port that it was sent to
//
// Then, for each flow:
//
//	0   flow, as in the marker
//	2   destination port
//	4   largest frame
//	6   packets sent, in 8 bytes
//	14  milliseconds since the flow began, in 4 bytes
//	18  length of its name, in 1 byte, and the name
const (
	summaryMagic     = 0xBC81
	summaryHeaderLen = 12
	summaryEntryLen  = 19
	longestName      = 64
	// longestPart fits the smallest MTU, so it gets through where the flows did not.
	longestPart = 512
	// fewFlows is the most flows to one address for which each of its ports hears of all.
	fewFlows = 64
	// partGap keeps a long summary from being a burst.
	partGap = 100 * time.Microsecond
)

// summaryTimes are when the copies go. The later ones outlast a full queue.
var summaryTimes = [...]time.Duration{2e6, 10e6, 25e6, 50e6, 100e6, 200e6}

// audience is one destination of a summary.
type audience struct {
	// carriers are the flows that go there. The summary's repeats use their headers in turn,
	// since a device may block any one flow.
	carriers []*stream
	// parts are the flows to tell of.
	parts [][]*stream
}

func (g *Generator) audiences() (all []*audience) {
	byAddr, byPort := map[netip.Addr][]*stream{}, map[netip.AddrPort]*audience{}
	for _, s := range g.streams {
		if s.frames != nil || s.packets == 0 {
			continue
		}
		to := netip.AddrPortFrom(s.flow.To, s.flow.Port)
		if byPort[to] == nil {
			byPort[to] = new(audience)
			all = append(all, byPort[to])
		}
		byAddr[s.flow.To], byPort[to].carriers = append(byAddr[s.flow.To], s), append(byPort[to].carriers, s)
	}
	for _, a := range all {
		flows := byAddr[a.carriers[0].flow.To]
		if len(flows) > fewFlows {
			flows = a.carriers
		}
		room := 0
		for _, s := range flows {
			size := summaryEntryLen + len(s.shortName())
			if room -= size; room < 0 {
				a.parts, room = append(a.parts, nil), longestPart-summaryHeaderLen-size
			}
			a.parts[len(a.parts)-1] = append(a.parts[len(a.parts)-1], s)
		}
	}
	return all
}

func (s *stream) shortName() string {
	return strings.ToValidUTF8(s.flow.Name[:min(len(s.flow.Name), longestName)], "")
}

func (r *run) summaryPart(a *audience, which, part int, present units.Time) (b []byte) {
	wire := binary.BigEndian
	for _, word := range []int{summaryMagic, int(r.runID), which, part, len(a.parts), int(a.carriers[0].flow.Port)} {
		b = wire.AppendUint16(b, uint16(word))
	}
	for _, s := range a.parts[part] {
		b = append(b, s.marker[markerIdentity+2:markerCounters]...)
		b = wire.AppendUint16(wire.AppendUint16(b, s.flow.Port), uint16(s.largest()))
		b = wire.AppendUint32(wire.AppendUint64(b, s.packets), uint32(min(present.Sub(s.start).Milliseconds()+1, math.MaxUint32)))
		b = append(append(b, byte(len(s.shortName()))), s.shortName()...)
	}
	return b
}

// summarize sends every copy of every summary.
func (r *run) summarize() error {
	audiences, start := r.audiences(), r.port.Now()
	next := start
	for copyNumber, delay := range summaryTimes {
		next = max(next, start.Add(delay))
		for which, a := range audiences {
			carrier := a.carriers[copyNumber*max(len(a.carriers)/len(summaryTimes), 1)%len(a.carriers)]
			for part := range a.parts {
				if err := r.idleUntil(next); err != nil {
					return err
				}
				present := r.port.Now()
				if err := r.sendPayload(carrier, r.summaryPart(a, which, part, present)); err != nil {
					return err
				}
				next = present.Add(partGap)
			}
		}
	}
	return nil
}

func (r *run) idleUntil(until units.Time) error {
	for {
		arrived, _, err := r.port.Poll(r.batch[:], nil)
		left := until.Sub(r.port.Now())
		switch {
		case err != nil || left <= 0:
			return err
		case arrived > 0:
		case strings.HasPrefix(r.info.Pacing, "filler"):
			time.Sleep(left) // Wait would fill the gap, and the traffic is over.
		default:
			r.port.Wait(until)
		}
	}
}

// sendPayload sends one packet with a stream's headers, at once. A full port loses it.
func (r *run) sendPayload(s *stream, payload []byte) error {
	if link, ok := ability[interface{ LinkUp() bool }](r.port); ok && !link.LinkUp() {
		return errStuck
	}
	out := r.batch[:r.port.Reserve(r.batch[:1])]
	if len(out) == 0 {
		return nil
	}
	if p := &out[0]; r.raw {
		p.Data = s.firstTemplate.carrying(p.Data, payload)
	} else {
		p.Data, p.TTL, p.DSCP = append(p.Data[:0], payload...), s.flow.TTL, s.flow.DSCP
		p.Peer, r.sources[0] = s.route(0)
	}
	return r.send(out)
}

// flowEnd is what a summary said of one flow.
type flowEnd struct {
	packets uint64
	began   units.Time
	largest int
	name    string
	from    netip.AddrPort
}

// endings are the summaries that a sink has had.
type endings struct {
	flows map[uint32]*flowEnd
	// missing holds the parts still to come of each summary, by its run and number.
	missing map[uint32][]uint16
}

// mostEndings bounds the flows and the summaries that a sink remembers.
const mostEndings = 16 * maxFlows

func isSummary(payload []byte) bool {
	return len(payload) >= summaryHeaderLen+summaryEntryLen && binary.BigEndian.Uint16(payload) == summaryMagic
}

// read takes in a part. It keeps the flows to the summary's own port, and those that wanted picks.
func (e *endings) read(part []byte, arrival *packet.Packet, from netip.AddrPort, wanted func(identity uint32, port uint16) bool) {
	wire := binary.BigEndian
	summary, index, parts, ownPort := wire.Uint32(part[2:]), wire.Uint16(part[6:]), wire.Uint16(part[8:]), wire.Uint16(part[10:])
	if e.flows == nil {
		e.flows, e.missing = map[uint32]*flowEnd{}, map[uint32][]uint16{}
	}
	missing, known := e.missing[summary]
	const mostParts = maxFlows/((longestPart-summaryHeaderLen)/(summaryEntryLen+longestName)) + 1
	if index >= parts || parts > mostParts || !known && len(e.missing) == mostEndings {
		return
	}
	for i := uint16(0); !known && i < parts; i++ {
		missing = append(missing, i)
	}
	e.missing[summary] = slices.DeleteFunc(missing, func(i uint16) bool { return i == index })

	for b := part[summaryHeaderLen:]; len(b) >= summaryEntryLen && len(b) >= summaryEntryLen+int(b[18]); b = b[summaryEntryLen+int(b[18]):] {
		identity, port := summary&^0xffff|uint32(wire.Uint16(b)), wire.Uint16(b[2:])
		began := arrival.At.Add(-time.Duration(wire.Uint32(b[14:])) * time.Millisecond)
		if end := e.flows[identity]; end != nil {
			end.began = min(end.began, began) // The copy that was delayed least knows best.
		} else if (port == ownPort || wanted(identity, port)) && len(e.flows) < mostEndings {
			e.flows[identity] = &flowEnd{
				packets: wire.Uint64(b[6:]), began: began, largest: int(wire.Uint16(b[4:])),
				name: string(b[summaryEntryLen:][:b[18]]), from: netip.AddrPortFrom(from.Addr(), 0),
			}
		}
	}
}

// whole reports whether there has been a summary, and none lacks a part.
func (e *endings) whole() bool {
	for _, missing := range e.missing {
		if len(missing) > 0 {
			return false
		}
	}
	return len(e.missing) > 0
}
