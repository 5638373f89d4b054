package report

import (
	"encoding/json"
	"math"
	"net/netip"
	"testing"
)

func TestObjectIsAlwaysValid(t *testing.T) {
	type common struct {
		IO string `json:"io"`
	}
	type flow struct {
		Rate float64 `json:"rate"`
	}
	value := struct {
		common
		Flows   []flow             `json:"flows"`
		None    []flow             `json:"none"`
		Map     map[string]float64 `json:"map"`
		Addr    netip.Addr         `json:"addr"`
		Absent  *flow              `json:"absent"`
		Omitted float64            `json:"omitted,omitempty"`
		Skipped int                `json:"-"`
		hidden  int
	}{common: common{"udp"}, Flows: []flow{{math.NaN()}, {2.5e9}}, Map: map[string]float64{"x": math.Inf(1)}, Addr: netip.IPv6Loopback(), hidden: 1}
	got, err := json.Marshal(NewObject(&value).With("error", "late").With("io", "dpdk"))
	want := `{"io":"dpdk","flows":[{"rate":null},{"rate":2500000000}],"none":[],"map":{"x":null},"addr":"::1","absent":null,"error":"late"}`
	if err != nil || string(got) != want {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
}
