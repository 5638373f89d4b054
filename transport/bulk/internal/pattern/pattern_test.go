package pattern

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

// A folder ends in a slash, and comes before what it holds.
var tree = strings.Fields(`a b.o c.1 y/ y/a y/b.o y/y/ y/y/b.o y/y/a/ y/y/a/y y/y/a/c.2 yy/ yy/a/ yy/a/b.o x/ x/y/ x/y/a x/a/ x/a/y/ x/a/y/b.o
	] - [a] a\b * é A x/é.o ! ^`)

func kept(excludes func(path string, folder bool) bool) (names []string) {
	gone := "\x00"
	for _, name := range tree {
		path, folder := strings.CutSuffix(name, "/")
		switch {
		case strings.HasPrefix(name, gone):
		case !excludes(path, folder):
			names = append(names, path)
		case folder:
			gone = name
		}
	}
	slices.Sort(names)
	return names
}

func randomPattern(random *rand.Rand) (text string) {
	pieces := strings.Fields(`a b y y x .o / / / * * ** ** *** ? [a-c] [!y] [[:digit:]] [[:upper:][:punct:]] []] \*`)
	for range 1 + random.IntN(5) {
		text += pieces[random.IntN(len(pieces))]
	}
	return text
}

func TestSameAsRsync(t *testing.T) {
	rsync, source := testbed.Tool(t, "rsync"), t.TempDir()
	for _, name := range tree {
		err := os.MkdirAll(filepath.Dir(source+"/"+name), 0o755)
		if err == nil && !strings.HasSuffix(name, "/") {
			err = os.WriteFile(source+"/"+name, nil, 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	lists := [][]string{{"+ b.o", "*.o"}, {"+ */", "+ *.o", "*"}, {"- a"}, {"y", "!", "a"}, {"+ /y/***", "/*"}}
	for _, text := range strings.Fields(`*.[[:digit:]] y/**.o y/*** /y/*** y/***/ y/**/b.o **/a /**/a **a y/** /y y/ /y/a y/a */a /*/a ** *** /
		a\b a\\b* \* [a] \[a] []-] [^a-x] [!!] ? ?? é [é] y//a ./a [a/]a y[/]a y?a [[:alpha:]-] [[:a] [z-a] [a-] [\]]`) {
		lists = append(lists, []string{text})
	}
	for random := rand.New(rand.NewPCG(1, 2)); len(lists) < 150; {
		lists = append(lists, []string{randomPattern(random)})
	}
	for _, texts := range lists {
		rules, err := Parse(texts)
		if err != nil {
			t.Fatal(err)
		}
		command := exec.Command(rsync, "-r8", "--list-only", "--exclude-from=-", source+"/")
		command.Stdin = strings.NewReader(strings.Join(texts, "\n"))
		listed, err := command.Output()
		if err != nil {
			t.Fatalf("%q: %v", texts, err)
		}
		var want []string
		for line := range strings.Lines(string(listed)) {
			if name := strings.Fields(line)[4]; name != "." {
				want = append(want, name)
			}
		}
		if slices.Sort(want); !slices.Equal(kept(rules.Excludes), want) {
			t.Errorf("%q keeps\n%q, and in rsync\n%q", texts, kept(rules.Excludes), want)
		}
	}
}

func TestBadPatternsAreRefused(t *testing.T) {
	for want, texts := range map[string][]string{
		"syntax":            {"[a"},
		"syntax error":      {`*\`},
		"no class [:word:]": {"[[:word:]]"},
		"longer than 4095":  {strings.Repeat("a", 4096)},
		"longer than 255":   {strings.Repeat("*", 256)},
		"256 patterns with": slices.Repeat([]string{"a/**"}, 257),
		"65536 patterns":    slices.Repeat([]string{"a"}, 65537),
		"bytes of patterns": slices.Repeat([]string{strings.Repeat("a", 4000)}, 300),
	} {
		if _, err := Parse(texts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestShell(t *testing.T) {
	if !Shell("*.[[:digit:]]", "a.1") || Shell("*.[[:digit:]]", "a.b") || Shell("*", ".a") || !Shell("?", "é") || !Shell("[", "[") {
		t.Error("unlike a shell")
	}
}

// slowly is the definition of matching.
func slowly(g glob, text string) bool {
	switch {
	case len(g) == 0:
		return text == ""
	case g[0].stars == 0:
		return text != "" && g[0].takes(text[0]) && slowly(g[1:], text[1:])
	}
	return slowly(g[1:], text) || text != "" && (g[0].stars == 2 || text[0] != '/') && slowly(g, text[1:])
}

func FuzzPatterns(f *testing.F) {
	f.Add("a/**/[!b]*", "a/x/y/c")
	f.Add("/a*/b/", "ab/b")
	f.Add(strings.Repeat("**a*", 40)+"b", strings.Repeat("a/", 200)+"a")
	f.Fuzz(func(t *testing.T, text, path string) {
		if g, err := compile(text); err == nil && len(text) < 16 && len(path) < 16 && g.matches(path) != slowly(g, path) {
			t.Error("the shortcut in matching is wrong")
		}
		rules, err := Parse([]string{text})
		if err != nil || slices.Contains(strings.Split(path, "/"), "") {
			return
		}
		old, err := ParseVersion1(Portable([]string{text}))
		if excluded := rules.Excludes(path, true); err != nil || old.Excludes(path, true) && !excluded {
			t.Errorf("a server of version 1 would leave out more (%v)", err)
		}
	})
}
