package tomlfile

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

type flow struct {
	Name  string        `toml:"name"`
	Rate  units.Rate    `toml:"rate"`
	Start time.Duration `toml:"start"`
	Size  uint16        `toml:"size"`
	Hops  []flow        `toml:"hop"`
}

func (f *flow) SetDefaults() { f.Size = 64 }

func (f *flow) Validate() error {
	if f.Name == "" {
		return Invalid("name", "is needed")
	}
	if f.Size < 64 {
		return Invalid("size", "is under 64")
	}
	return nil
}

type scenario struct {
	Trace Path            `toml:"trace"`
	Loss  float64         `toml:"loss"`
	Quiet bool            `toml:"quiet"`
	Flows []flow          `toml:"flow"`
	Named map[string]flow `toml:"named"`
}

func decodeText(text string) (s scenario, err error) {
	file, err := Parse("dir/a.toml", text)
	if err == nil {
		err = file.Decode(&s)
	}
	return s, err
}

func TestDecode(t *testing.T) {
	got, err := decodeText("version = 1 # caf\xe9\n" + `trace = "t.csv"
loss = 1
[[flow]]
name = "a"
rate = 1e9
start = "30 ms"
[[flow]]
name = "b"
rate = "10 Gbit/s"
size = 1500`)
	want := scenario{Trace: "dir/t.csv", Loss: 1, Flows: []flow{
		{Name: "a", Rate: units.Gbps, Start: 30 * time.Millisecond, Size: 64},
		{Name: "b", Rate: 10 * units.Gbps, Size: 1500},
	}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestMistakesHaveTheirLine(t *testing.T) {
	const first = "[[flow]]\nname = 'a' # [x] = \"\n"
	for text, want := range map[string]string{
		"\nlos = 1":           `:2: los: unknown key; did you mean "loss"?`,
		"zebra = 1":           `:1: zebra: unknown key; choose from flow, loss, named, quiet, trace`,
		"version = 2":         `:1: version: this release reads version = 1`,
		"loss = nan":          `:1: loss: expected a number`,
		"quiet = 'yes'":       `:1: quiet: expected true or false`,
		"\ntrace = 'caf\xe9'": `:2: this line is not UTF-8`,
		"loss = 1\nloss = 2":  `:2: Key 'loss' has already been defined`,
		first + "rate = 10G":  `:3: text and values with units need quotes: rate = "10G"`,
		first + "rate = 'fast'\n" + first + "rate = 1":   `:3: flow.rate: "fast" is not a rate`,
		first + first + "rte = 1\n" + first:              `:5: flow.rte: unknown key; did you mean "rate"?`,
		first + "size = 1\n" + first + "size = 99":       `:3: flow.size: is under 64`,
		first + "size = 70000":                           `:3: flow.size: 70000 is out of range`,
		first + "start = 5":                              `:3: flow.start: "5" is not a time`,
		first + "loss = 1":                               `:3: flow.loss: unknown key here; move "loss" to the top`,
		first + "[[flow]]\n" + first:                     `:3: flow.name: is needed`,
		first + first + "[[flow.hop]]\nname=''":          `:6: flow.hop.name: is needed`,
		"flow = [\n{name = 'a'},\n{name = 'b', x=1},\n]": `:3: flow.x: unknown key`,
		"trace = '''\n[y]\n'''\nnamed.\"a b\".sise = 1":  `:4: named.a b.sise: unknown key; did you mean "size"?`,
	} {
		if _, err := decodeText(text); err == nil || !strings.Contains(err.Error(), "dir/a.toml"+want) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("[[flow]]\nname = \"\"\"a\"\"\"\nhop = [{name = 'b'}]\n[named.x]\nstart = 1979-05-27 07:32:00.5")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := decodeText(text); err != nil && !strings.HasPrefix(err.Error(), "dir/a.toml") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
