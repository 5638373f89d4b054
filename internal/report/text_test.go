package report

import (
	"strings"
	"testing"
	"time"
)

func TestPercentNeverRoundsToAllOrNothing(t *testing.T) {
	for ratio, want := range map[float64]string{0: "0%", 1: "100%", 0.5: "50%", 0.13456: "13.5%", 1e-8: "0.000001%", 0.99998: "99.998%"} {
		if got := Percent(ratio); got != want {
			t.Errorf("%v is %s, want %s", ratio, got, want)
		}
	}
}

func TestPageGivesItsDateAndCommand(t *testing.T) {
	page := Page{Date: time.Date(2031, 4, 5, 6, 7, 8, 0, time.UTC), Command: CommandLine([]string{"/opt/byteclock", "sink", "--html", "<b> c.html"})}
	for _, want := range []string{"2031-04-05 06:07:08 UTC", "<code>byteclock sink --html &#39;&lt;b&gt; c.html&#39;</code>"} {
		if !strings.Contains(render(t, page), want) {
			t.Errorf("the page lacks %s", want)
		}
	}
}
