package edge

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

// Direction is the way that data flows. Each has its own capacity and shares.
type Direction int

// The two directions.
const (
	Up   Direction = iota // from the LAN to the WAN
	Down                  // from the WAN to the LAN
)

func (d Direction) String() string { return [...]string{"up", "down"}[d] }

func (d Direction) reverse() Direction { return 1 - d }

// Config describes the link behind the WAN port and how to divide it.
type Config struct {
	// Capacity is the wire rate in each Direction. Where it is zero, flows are
	// left alone until Follow or SetCapacity supplies one; otherwise it is
	// also the most that they may set.
	Capacity [2]units.Rate
	// Follow learns the capacity from the passing flows, with SABES.
	Follow bool
	// ECN holds back the connections that negotiated it with marks, in place of windows.
	ECN bool
	// Classes are tried in order. Flows that match none form the class
	// "default", which has what the shares leave of 1, and at least 0.01.
	Classes []Class
	// MaxFlows bounds the flow table; zero means 65,536.
	MaxFlows int
	// IdleTimeout is how long a silent flow is remembered; zero means 15 minutes.
	IdleTimeout time.Duration
}

// Class is a kind of traffic. A connection matches if its first segment meets
// every list that is not empty, at either end for ports and networks.
type Class struct {
	Name string
	// Share is the part of the capacity, from 0 to 1, that the class gets when
	// all classes are busy. What it leaves is lent to the others.
	Share float64
	// MaxRate, unless zero, caps its wire rate in each direction.
	MaxRate  units.Rate
	Ports    []PortRange
	Networks []netip.Prefix
	VLANs    []uint16
	DSCP     []uint8
}

// PortRange is the TCP ports from First to Last, both included.
type PortRange struct{ First, Last uint16 }

const (
	defaultMaxFlows    = 1 << 16
	defaultIdleTimeout = 15 * time.Minute
	defaultClass       = "default"
	leastDefaultShare  = 0.01
)

func (c Config) validate() error {
	if c.Capacity[Up] < 0 || c.Capacity[Down] < 0 || c.MaxFlows < 0 || c.IdleTimeout < 0 {
		return errors.New("the capacity, the flow limit and the idle time-out must not be negative")
	}
	names := map[string]bool{defaultClass: true}
	for _, class := range c.Classes {
		if names[class.Name] {
			return fmt.Errorf("the class name %q is taken", class.Name)
		}
		names[class.Name] = true
		if !(class.Share > 0 && class.Share <= 1) || class.MaxRate < 0 {
			return fmt.Errorf("class %q needs a share above 0 and up to 1, and a rate that is not negative", class.Name)
		}
	}
	return nil
}

// withDefault returns the classes, followed by the one that matches everything.
func withDefault(classes []Class) []Class {
	rest := 1.0
	for _, class := range classes {
		rest -= class.Share
	}
	return append(slices.Clone(classes), Class{Name: defaultClass, Share: max(rest, leastDefaultShare)})
}

func (c *Class) matches(k *flowKey, dscp uint8) bool {
	hasPort := func(r PortRange) bool {
		return r.First <= k.ports[Up] && k.ports[Up] <= r.Last || r.First <= k.ports[Down] && k.ports[Down] <= r.Last
	}
	hasAddress := func(p netip.Prefix) bool { return p.Contains(k.sender(Up).Addr()) || p.Contains(k.sender(Down).Addr()) }
	return (len(c.Ports) == 0 || slices.ContainsFunc(c.Ports, hasPort)) &&
		(len(c.Networks) == 0 || slices.ContainsFunc(c.Networks, hasAddress)) &&
		(len(c.VLANs) == 0 || slices.Contains(c.VLANs, k.vlan)) &&
		(len(c.DSCP) == 0 || slices.Contains(c.DSCP, dscp))
}
