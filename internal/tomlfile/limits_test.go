package tomlfile

import (
	"runtime"
	"strings"
	"testing"
)

func TestExcessIsRefusedBeforeItCostsMemory(t *testing.T) {
	const n = 2000
	repeat := strings.Repeat
	for name, test := range map[string]struct{ text, want string }{
		"inline tables":    {"\na = " + repeat("{a=", n) + "1" + repeat("}", n), ":2: tables, arrays and dotted keys nest more than 16 deep"},
		"empty names":      {"a = " + repeat(`{""=`, n) + "1" + repeat("}", n), "nest more than"},
		"arrays":           {"a = " + repeat("[", n) + repeat("]", n), "nest more than"},
		"never closed":     {"a = " + repeat("[{a=", n), "nest more than"},
		"dotted key":       {repeat("a . ", n) + "a = 1", "nest more than"},
		"header":           {"[" + repeat("'a'.", n) + "a]", "nest more than"},
		"header and key":   {"[" + repeat("a.", 9) + "a]\n" + repeat("a.", 9) + "a = 1", ":2: tables"},
		"after odd quotes": {`x = """\"""""` + "\ny = '''\\'''\nz = \"#\\\\\"\na = " + repeat("[", n), ":4: tables"},
		"long name":        {"[" + repeat("a", n) + "]", "longer than 256 bytes"},
		"name of quotes":   {`["` + repeat("'", n) + `"]`, "longer than 256 bytes"},
		"many values":      {"a = [" + repeat("1,", maxValues) + "]", "more than 250000"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse("a.toml", test.text)
		runtime.ReadMemStats(&after)
		if err == nil || !strings.HasPrefix(err.Error(), "a.toml:") || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s: %.200v, want %q", name, err, test.want)
		}
		if took := after.TotalAlloc - before.TotalAlloc; took > uint64(1e6+200*len(test.text)) {
			t.Errorf("%s: %d bytes of text took %d", name, len(test.text), took)
		}
	}
}

func TestBracketsInTextAreNotNesting(t *testing.T) {
	deep := strings.Repeat("[{a.", 100)
	text := "# " + deep + "\na = '" + deep + "'\nb = \"\\\"" + deep + "\"\nc = \"\"\"\n" + deep + "\"\"\"\"\nd = [" + strings.Repeat("[1.5], {a.b = 1},", 100) + "]"
	if _, err := Parse("a.toml", text); err != nil {
		t.Error(err)
	}
}
