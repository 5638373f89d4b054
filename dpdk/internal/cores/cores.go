// Package cores chooses the CPUs for a port's packet loops. It is told what the
// host has, and touches nothing itself.
package cores

import (
	"fmt"
	"slices"
)

// most is the number of loops: one sends and one receives.
const most = 2

// Host is what there is to choose from. Lists are of CPU numbers.
type Host struct {
	// Named are the cores of EAL's -l, the main one first, if the user gave any.
	Named []int
	// Allowed are those on which the kernel runs this process.
	Allowed []int
	// Isolated are those that the kernel keeps free of other work.
	Isolated []int
	// Near are those on the device's NUMA node.
	Near []int
	// Claim takes a core, unless another port has it or this process may not use it.
	Claim func(cpu int) bool
}

// Request is what a port needs.
type Request struct {
	// Loops is 0, 1, 2, or negative for as many as the host can spare.
	Loops   int
	Workers int
	// Virtual says that the port's peer runs on this host too.
	Virtual bool
}

// Choice says how many loops to run, and where.
type Choice struct {
	Loops int
	// CPUs are for the first loops. The kernel places the rest.
	CPUs []int
	// Note tells the user if the loops did not get the cores that they should.
	Note string
}

// Choose claims cores: those that the user named, or else isolated ones and
// then ordinary ones.
func Choose(host Host, r Request) Choice {
	candidates, wanted := host.unnamed(r)
	if len(host.Named) > 0 {
		candidates, wanted = host.named(r)
	}
	c, busy := Choice{Loops: wanted}, []int(nil)
	for _, cpu := range candidates {
		if len(c.CPUs) == wanted {
			break
		}
		if host.Claim(cpu) {
			c.CPUs = append(c.CPUs, cpu)
		} else {
			busy = append(busy, cpu)
		}
	}
	switch {
	case len(c.CPUs) == wanted:
	case len(busy) > 0:
		if r.Loops < 0 { // a spinning loop with no core of its own does more harm than good
			c.Loops = len(c.CPUs)
		}
		slices.Sort(busy)
		c.Note = fmt.Sprintf("cores %v are taken by another port or closed to this process, so %d of %d packet loops have a core of their own; name others with -l in --eal",
			busy, len(c.CPUs), wanted)
	case len(host.Named) > 0 || !r.Virtual:
		c.Note = fmt.Sprintf("there are cores for only %d of %d packet loops, and the kernel places the rest; name more with -l in --eal, or lower --lcores",
			len(c.CPUs), wanted)
	}
	return c
}

// named takes the last cores first. The main one stands for the rest of the
// program, so it is used only if it must be, or is isolated.
func (h Host) named(r Request) (candidates []int, wanted int) {
	candidates = backwards(h.Named)
	if r.Loops >= 0 {
		return candidates, r.Loops
	}
	if !slices.Contains(h.Isolated, h.Named[0]) {
		candidates = candidates[:len(candidates)-1]
	}
	return candidates, min(len(candidates), most)
}

func (h Host) unnamed(r Request) (candidates []int, wanted int) {
	ordinary := h.nearFirst(slices.DeleteFunc(slices.Clone(h.Allowed), func(cpu int) bool { return slices.Contains(h.Isolated, cpu) }))
	share := len(ordinary)
	if r.Virtual {
		share /= 2
	}
	// Each worker needs a core, and one is set aside for everything else.
	spare := max(share-r.Workers-1, 0)
	if wanted = r.Loops; wanted < 0 {
		wanted = min(len(h.Isolated)+spare, most)
	} else {
		spare = max(len(ordinary)-1, 0)
	}
	if r.Virtual { // its loops sleep when idle, so the kernel places them well enough
		spare = 0
	}
	return append(h.nearFirst(h.Isolated), ordinary[:spare]...), wanted
}

// nearFirst otherwise puts high numbers first, as core 0 takes most interrupts.
func (h Host) nearFirst(cpus []int) []int {
	var near, far []int
	for _, cpu := range backwards(cpus) {
		if slices.Contains(h.Near, cpu) {
			near = append(near, cpu)
		} else {
			far = append(far, cpu)
		}
	}
	return append(near, far...)
}

func backwards(cpus []int) []int {
	cpus = slices.Clone(cpus)
	slices.Reverse(cpus)
	return cpus
}
