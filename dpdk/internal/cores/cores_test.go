package cores

import (
	"slices"
	"testing"
)

func TestChoose(t *testing.T) {
	const auto = -1
	four, eight := []int{0, 1, 2, 3}, []int{0, 1, 2, 3, 4, 5, 6, 7}
	for name, c := range map[string]struct {
		host    Host
		request Request
		taken   []int
		loops   int
		cpus    []int
		noted   bool
	}{
		"two cores":                {Host{Allowed: four[:2]}, Request{auto, 1, false}, nil, 0, nil, false},
		"three cores":              {Host{Allowed: four[:3]}, Request{auto, 1, false}, nil, 1, []int{2}, false},
		"workers come first":       {Host{Allowed: four}, Request{auto, 4, false}, nil, 0, nil, false},
		"the NIC's node":           {Host{Allowed: eight, Near: four}, Request{auto, 1, false}, nil, 2, []int{3, 2}, false},
		"isolated cores":           {Host{Allowed: four[:2], Isolated: []int{2, 3}}, Request{auto, 1, false}, nil, 2, []int{3, 2}, false},
		"isolated before ordinary": {Host{Allowed: []int{0, 2, 3, 4}, Isolated: []int{1}}, Request{auto, 1, false}, nil, 2, []int{1, 4}, false},
		"named":                    {Host{Allowed: eight, Named: []int{0, 4, 5}}, Request{auto, 1, false}, nil, 2, []int{5, 4}, false},
		"only the main one named":  {Host{Allowed: eight, Named: []int{3}}, Request{auto, 1, false}, nil, 0, nil, false},
		"an isolated main one":     {Host{Allowed: four[:2], Isolated: []int{2, 3}, Named: []int{2, 3}}, Request{auto, 1, false}, nil, 2, []int{3, 2}, false},
		"too few named":            {Host{Allowed: eight, Named: []int{3}}, Request{2, 1, false}, nil, 2, []int{3}, true},
		"a second process":         {Host{Allowed: eight}, Request{auto, 1, false}, []int{6, 7}, 2, []int{5, 4}, false},
		"nothing left for it":      {Host{Allowed: four}, Request{auto, 1, false}, []int{2, 3}, 0, nil, true},
		"its named core is taken":  {Host{Allowed: four, Named: []int{1}}, Request{1, 1, true}, []int{1}, 1, nil, true},
		"a virtual port's half":    {Host{Allowed: four}, Request{auto, 1, true}, nil, 0, nil, false},
		"virtual loops float":      {Host{Allowed: eight}, Request{auto, 1, true}, nil, 2, nil, false},
	} {
		c.host.Claim = func(cpu int) bool { return !slices.Contains(c.taken, cpu) }
		if got := Choose(c.host, c.request); got.Loops != c.loops || !slices.Equal(got.CPUs, c.cpus) || (got.Note != "") != c.noted {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
