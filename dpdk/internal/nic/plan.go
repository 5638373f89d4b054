package nic

import (
	"fmt"
	"time"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
)

// Ways of making a gap.
const (
	Auto        = "auto"
	PauseFiller = "filler"
	SelfFiller  = "filler-self"
	OnStamp     = "nic"
	Timer       = "timer"
)

const (
	// Longer frames would be more efficient, but a switch may count them as errors.
	largestFiller = 1514
	fillerWire    = largestFiller + 24
	forever       = time.Duration(1) << 60
)

// Plan is how a running device keeps time; struct bc_plan explains the fields.
type Plan struct {
	Pacing     string
	Rate       units.Rate
	Stamp      packet.Stamp
	FillerSize int

	Lead, Patience, Linger, Lookahead time.Duration

	FollowDevice, MayNap, PartialChecksums bool
	// Notes tell the user of what will cost precision.
	Notes []string
}

// Fills reports whether gaps are made of fillers.
func (p Plan) Fills() bool { return p.Pacing == PauseFiller || p.Pacing == SelfFiller }

// Plan chooses the way of making gaps and its timing.
func (d Device) Plan(r Request, s Setup, link Link) (Plan, error) {
	p := Plan{
		Rate: r.LinkRate, Stamp: packet.StampTSC, FillerSize: min(s.MTU+14, largestFiller),
		MayNap: d.Software(), PartialChecksums: d.is("af_packet", "af_xdp", "tap", "pcap"),
	}
	if s.ReceiveStamps {
		p.Stamp = packet.StampNIC
	}
	// The wire keeps time unless the user holds the port below its speed.
	wire := d.OwnsWire() && link.Rate > 0
	switch {
	case wire && r.LinkRate > link.Rate:
		return p, fmt.Errorf("the link rate %v is above the %v at which %s runs", r.LinkRate, link.Rate, d.Name)
	case wire && (r.LinkRate == 0 || r.LinkRate == link.Rate):
		p.Rate = link.Rate
	default:
		wire = false
	}
	var err error
	if p.Pacing, err = d.pacing(r, s, link, wire); err != nil {
		return p, err
	}
	p.FollowDevice = wire && p.Fills() && link.HasProgress
	d.timing(&p, r, s, wire)

	if wire && p.Fills() && !link.HasProgress {
		p.Notes = append(p.Notes, d.Driver+" does not report its progress, so the byte clock cannot follow the NIC's drift")
	}
	if wire && link.ObeysPause {
		p.Notes = append(p.Notes, "flow control is on: a PAUSE from the switch will stretch gaps; turn it off on the switch port")
	}
	if d.Interface.Shaped && !d.shaped() {
		p.Notes = append(p.Notes, "frames skip the shaper on "+d.Args.Option("iface")+"; add qdisc_bypass=0 to the --vdev to use it")
	}
	return p, nil
}

func (d Device) pacing(r Request, s Setup, link Link, wire bool) (string, error) {
	canStamp := s.SendOnStamp && link.HasClock
	canFill := wire || d.Software() && r.LinkRate > 0
	filler := PauseFiller
	// A PAUSE of no time would also cancel the NIC's own.
	if !d.passesPause() || link.SendsPause {
		filler = SelfFiller
	}
	switch r.Pacing {
	case Auto:
		if canStamp {
			return OnStamp, nil
		}
		if canFill && (link.HasProgress || !wire) {
			return filler, nil
		}
	case OnStamp:
		if !canStamp {
			return "", fmt.Errorf("%s (%s) cannot send on a timestamp; pace with filler or timer", d.Name, d.Driver)
		}
		return OnStamp, nil
	case PauseFiller, SelfFiller:
		if !canFill && d.Software() {
			return "", fmt.Errorf("fillers need a link rate, and %s has none of its own; give --link-rate", d.Name)
		}
		if !canFill {
			return "", fmt.Errorf("fillers need a whole wire at its own speed, which %s (%s) does not have here; pace with timer", d.Name, d.Driver)
		}
		if r.Pacing == SelfFiller {
			return SelfFiller, nil
		}
		return filler, nil
	}
	return Timer, nil
}

func (d Device) timing(p *Plan, r Request, s Setup, wire bool) {
	// A transfer's trains are short. A generator's every gap counts, and so
	// does its total, so it makes up for a stall where no wire prevents that.
	p.Linger, p.Patience = 10*time.Millisecond, 250*time.Microsecond
	if r.Raw {
		p.Linger, p.Patience = time.Second, 100*time.Millisecond
	}
	switch {
	case wire || p.Pacing == OnStamp:
		// The lead covers the longest time between two steps.
		p.Lead, p.Patience = 100*time.Microsecond, 0
		if s.Lcores == 0 {
			p.Lead = 400 * time.Microsecond
		}
	case d.shaped() && p.Fills():
		// A packet socket's send buffer holds some 90 frames.
		p.Lead, p.Patience = min(p.Rate.TimeFor(32*fillerWire), 4*time.Millisecond), 0
	case d.Args.Option("tx_pcap") != "" && p.Fills():
		p.Patience = forever // a capture's bytes are right however slowly it is written
	}
	p.Lookahead = 100*time.Microsecond + 2*p.Lead
	if s.Lcores > 0 {
		p.Lookahead += 200 * time.Microsecond
	}
	if p.Lead > 0 && p.Fills() {
		p.Lookahead += p.Rate.TimeFor(2 * fillerWire)
	}
}
