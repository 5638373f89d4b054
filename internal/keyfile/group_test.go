package keyfile

import "testing"

func TestWhichGroupMayReadAKey(t *testing.T) {
	const nameless, other = 54321, 54322
	for name, test := range map[string]struct {
		owner, group int
		ours         []int
		want         bool
	}{
		"root's own":                   {0, 0, nil, true},
		"a Secret under fsGroup":       {0, other, []int{nameless, other}, true},
		"root's, for another group":    {0, other, []int{nameless}, false},
		"a container user's own":       {nameless, nameless, nil, true},
		"a user's, for a shared group": {nameless, other, []int{other}, false},
	} {
		if got := trustsGroup(test.owner, test.group, test.ours, privateGroup); got != test.want {
			t.Errorf("%s: trusted = %v", name, got)
		}
	}
}
