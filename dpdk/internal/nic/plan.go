package nic

import (
	"fmt"
	"time"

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
	// Ethernet's header, FCS, preamble and inter-frame gap.
	frameOverhead = 38
	forever       = time.Duration(1) << 60
)

// Plan is how a running device keeps time; struct bc_plan explains the fields.
type Plan struct {
	Pacing     string
	Rate       units.Rate
	FillerSize int

	Lead, CatchUp, LongestFill, Lookahead time.Duration

	Follow           Progress
	PartialChecksums bool
	// Notes tell the user of what will cost precision.
	Notes []string
}

// Fills reports whether gaps are made of fillers.
func (p Plan) Fills() bool { return p.Pacing == PauseFiller || p.Pacing == SelfFiller }

// Plan chooses the way of making gaps and its timing.
func (d Device) Plan(r Request, s Setup, link Link) (Plan, error) {
	p := Plan{
		Rate: r.LinkRate, FillerSize: min(s.MTU+14, largestFiller),
		PartialChecksums: d.traits().partialChecksums,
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
	d.timing(&p, r, s, wire)

	if wire && p.Pacing != OnStamp && r.Pacing != Timer && !s.OwnQueues {
		var obstacle string
		switch p.Follow, obstacle = d.progress(link, d.filler(r, link)); {
		case obstacle == "":
		case p.Fills():
			p.Notes = append(p.Notes, fmt.Sprintf("the byte clock cannot follow %s: %s. Gaps are right in bytes, but may drift in time", d.Name, obstacle))
		default:
			p.Notes = append(p.Notes, fmt.Sprintf("the byte clock cannot follow %s: %s. Gaps are made by the timer; --pacing filler uses fillers anyway", d.Name, obstacle))
		}
	}
	if wire && link.ObeysPause {
		p.Notes = append(p.Notes, "flow control is on: a PAUSE from the switch will stretch gaps; turn it off on the switch port")
	}
	if d.Interface.Shaped && !d.shaped() {
		p.Notes = append(p.Notes, "frames skip the shaper on "+d.Args.Option("iface")+"; add qdisc_bypass=0 to the --vdev to use it")
	}
	return p, nil
}

// progress returns how to follow the NIC as it sends a kind of filler, or what prevents that.
func (d Device) progress(link Link, filler string) (_ Progress, obstacle string) {
	switch progress := d.traits().progress; {
	case progress == NoProgress || progress == ByDescriptors && !link.HasDescriptorStatus:
		return NoProgress, d.Driver + " does not show how much it has sent"
	case link.Trials[filler] == Uncounted:
		return NoProgress, "its counters did not show the fillers that it was given"
	case link.Trials[filler] == Instant:
		return NoProgress, "it sends faster than its link could, as an emulated NIC does"
	default:
		return progress, ""
	}
}

// filler chooses the kind. Ours would cancel a PAUSE that the NIC itself had sent.
func (d Device) filler(r Request, link Link) string {
	if r.Pacing == SelfFiller || !d.traits().passesPause || link.SendsPause || link.Trials[PauseFiller] == Uncounted {
		return SelfFiller
	}
	return PauseFiller
}

func (d Device) pacing(r Request, s Setup, link Link, wire bool) (string, error) {
	canStamp := s.SendOnStamp && link.HasClock
	canFill := (wire || d.Software() && r.LinkRate > 0) && !s.OwnQueues
	filler := d.filler(r, link)
	switch r.Pacing {
	case Auto:
		if canStamp {
			return OnStamp, nil
		}
		// A NIC that sends at once has no pace of its own to drift from.
		if progress, _ := d.progress(link, filler); canFill && (!wire || progress != NoProgress || link.Trials[filler] == Instant) {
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
		return filler, nil
	}
	return Timer, nil
}

func (d Device) timing(p *Plan, r Request, s Setup, wire bool) {
	// A transfer needs exact gaps only within its short trains. A generator, on
	// a raw port, needs them all and its average rate too, so it fills longer
	// gaps and, on a virtual port, makes up for a stall.
	p.LongestFill, p.CatchUp = 10*time.Millisecond, 250*time.Microsecond
	if r.Raw {
		p.LongestFill, p.CatchUp = time.Second, 100*time.Millisecond
	}
	switch {
	case wire || p.Pacing == OnStamp:
		// The lead covers the longest time between two steps.
		p.Lead, p.CatchUp = 100*time.Microsecond, 0
		if s.Lcores == 0 {
			p.Lead = 400 * time.Microsecond
		}
		// A NIC's progress shows only in whole frames.
		if wire {
			p.Lead += p.Rate.TimeFor(units.Bytes(s.MTU + frameOverhead))
		}
	case d.shaped() && p.Fills():
		// A packet socket's send buffer holds some 90 frames.
		p.Lead, p.CatchUp = min(p.Rate.TimeFor(32*fillerWire), 4*time.Millisecond), 0
	case d.Args.Option("tx_pcap") != "" && p.Fills():
		p.CatchUp = forever // a capture's bytes are right however slowly it is written
	}
	p.Lookahead = 100*time.Microsecond + 2*p.Lead
	if s.Lcores > 0 {
		p.Lookahead += 200 * time.Microsecond
	}
	if p.Lead > 0 && p.Fills() {
		p.Lookahead += p.Rate.TimeFor(2 * fillerWire)
	}
}
