package passive

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/internal/dissect"
)

// maxShares bounds each list of kinds, since random bytes make thousands.
const maxShares = 20

// Share is how many of a capture's packets are of one kind.
type Share struct {
	Kind    string `json:"kind"`
	Packets int    `json:"packets"`
}

// Shares lists the commonest kind first.
type Shares []Share

func (s Shares) String() string {
	parts := make([]string, len(s))
	for i, share := range s {
		parts[i] = fmt.Sprintf("%s (%d)", share.Kind, share.Packets)
	}
	return strings.Join(parts, ", ")
}

// census counts the packets that are not read as TCP.
type census map[dissect.Content]int

func (c census) report(r *Result) {
	for content, packets := range c {
		if share := (Share{content.String(), packets}); content.Unopened() {
			r.Unopened, r.UnopenedPackets = append(r.Unopened, share), r.UnopenedPackets+packets
		} else {
			r.Other = append(r.Other, share)
		}
	}
	r.Unopened, r.Other = r.Unopened.ranked(), r.Other.ranked()
	r.warn(r.UnopenedPackets > 0, "%d of %d packets were not opened, and any TCP in them is left out: %v", r.UnopenedPackets, r.Packets, r.Unopened)
	r.warn(c[dissect.CutShort] > 0, "to keep all headers, capture with -s 128 or more; in tunnels, -s 256")
}

func (s Shares) ranked() Shares {
	slices.SortFunc(s, func(a, b Share) int { return cmp.Or(cmp.Compare(b.Packets, a.Packets), cmp.Compare(a.Kind, b.Kind)) })
	if len(s) <= maxShares {
		return s
	}
	rest := Share{Kind: "other kinds"}
	for _, share := range s[maxShares-1:] {
		rest.Packets += share.Packets
	}
	return append(s[:maxShares-1], rest)
}
