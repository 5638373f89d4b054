package congestion

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Default names the controller to use when the user names none.
const Default = "rapid"

// Share is how rapid treats other traffic. The empty value is ShareFair.
type Share string

// Ways to share a path.
const (
	ShareFair       Share = "fair"       // hold its own against TCP
	ShareBackground Share = "background" // take only what is spare
)

// Options tune a controller. The zero value gives the defaults.
type Options struct {
	// Share applies to rapid only.
	Share Share
	// Seed sets the random choices, which keep flows from acting in step.
	// Flows that may share a path need different seeds.
	Seed uint64
	// Paper applies to rapid-paper only.
	Paper Paper
	// Group, if it is not nil, couples the controller to the others that have it.
	Group *Group
}

// Paper holds the settings that RAPID's dissertation varies. A zero field takes
// the value that it recommends.
type Paper struct {
	// Tau is the time taken to follow a rise in bandwidth (50 ms), and Eta the
	// part of a fall that is followed at each update (1/4).
	Tau time.Duration
	Eta float64
	// Gamma is the number of trains per update (3).
	Gamma int
	// Train is the number of packets in a train (64), a multiple of four.
	Train int
	// NoBASS leaves only the moving average to smooth the gaps.
	NoBASS bool
}

var controllers = []struct {
	name string
	make func(Options) Controller
}{
	{Default, func(o Options) Controller { return newRapid(o) }},
	{"rapid-paper", func(o Options) Controller { return newPaper(o.Paper) }},
	{"bbr", func(o Options) Controller { return newBBR(o.Seed) }},
	{"cubic", func(Options) Controller { return newWindowed(new(cubic), new(hystart)) }},
	{"blast", func(Options) Controller { return newWindowed(new(blast), nil) }},
	{"bic", func(Options) Controller { return newWindowed(new(bic), nil) }},
	{"reno", func(Options) Controller { return newWindowed(reno{}, nil) }},
	{"scalable", func(Options) Controller { return newWindowed(scalable{}, nil) }},
	{"fast", func(Options) Controller { return newWindowed(new(fast), nil) }},
}

// Names lists the controllers, the default first.
func Names() []string {
	names := make([]string, len(controllers))
	for i, c := range controllers {
		names[i] = c.name
	}
	return names
}

// New returns a controller for one connection. The empty name means Default.
func New(name string, options Options) (Controller, error) {
	name = cmp.Or(name, Default)
	for _, c := range controllers {
		if c.name != name {
			continue
		}
		if err := options.validate(name); err != nil {
			return nil, err
		}
		controller := c.make(options)
		if coupled, ok := controller.(interface{ join(*Group) }); ok {
			coupled.join(options.Group)
		}
		return controller, nil
	}
	return nil, fmt.Errorf("unknown congestion controller %q; use one of %s", name, strings.Join(Names(), ", "))
}

func (o Options) validate(name string) error {
	paper := o.Paper
	switch {
	case o.Share != "" && o.Share != ShareFair && o.Share != ShareBackground:
		return fmt.Errorf("unknown share %q; use fair or background", o.Share)
	case o.Share == ShareBackground && name != Default:
		return fmt.Errorf("only rapid can run in the background, not %s", name)
	case paper != Paper{} && name != "rapid-paper":
		return fmt.Errorf("tau, eta, gamma, train and no_bass are settings of rapid-paper, not of %s", name)
	case paper.Tau < 0 || paper.Gamma < 0 || !(paper.Eta >= 0 && paper.Eta <= 1):
		return errors.New("tau and gamma must be positive, and eta between 0 and 1")
	case paper.Train != 0 && (paper.Train%4 != 0 || paper.Train < 16 || paper.Train > 1024):
		return errors.New("a train is a multiple of 4 packets, from 16 to 1024")
	}
	return nil
}
