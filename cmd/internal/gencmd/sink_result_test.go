package gencmd

import (
	"strings"
	"testing"
)

func TestSinkStatesLossAsFarAsItKnows(t *testing.T) {
	for endSeen, want := range map[bool]string{true: "Lost 13 (13%)", false: "Lost at least 13 (13%)"} {
		var r sinkResult
		r.Packets, r.Lost, r.LossRatio, r.EndSeen, r.Overflows, r.IO = 87, 13, 0.13, endSeen, 2, "udp"
		var text strings.Builder
		if r.Text(&text); !strings.Contains(text.String(), want) || !strings.Contains(text.String(), "rmem_max") {
			t.Errorf("want %q and a remedy for overflows:\n%s", want, &text)
		}
		if lead := r.Page().Lead; !strings.Contains(lead, want) {
			t.Errorf("the headline is %q", lead)
		}
	}
}
