package units

import "testing"

func TestRateSpellings(t *testing.T) {
	for _, text := range []string{"10G", "10Gbps", "10 Gbit/s", "10e9", "1e+10", " 10 gb/s ", "10_000M", (10 * Gbps).String()} {
		if got, err := ParseRate(text); err != nil || got != 10*Gbps {
			t.Errorf("ParseRate(%q) = %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "fast", "-1G", "10GB/s", "1,5G", "NaN", "1e99", "10X"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("ParseRate(%q) = %v, want an error", text, got)
		}
	}
}

func TestSizeSpellings(t *testing.T) {
	for text, want := range map[string]Bytes{"1500": 1500, "2MB": 2e6, "2MiB": 2 << 20, "1.5 kB": 1500, "64B": 64} {
		if got, err := ParseBytes(text); err != nil || got != want {
			t.Errorf("ParseBytes(%q) = %d, %v", text, got, err)
		}
	}
}
