package report

import "testing"

func TestClean(t *testing.T) {
	for text, want := range map[string]string{
		"größe 数据.txt":      "größe 数据.txt",
		"a\x1b[2Jb\nINF ok": `a\x1b[2Jb\nINF ok`,
		"\xff\u009b\u202e":  `\xff\u009b\u202e`,
	} {
		if got := Clean(text); got != want {
			t.Errorf("Clean(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestShellWord(t *testing.T) {
	for text, want := range map[string]string{"a/b.key": "a/b.key", "": "''", "it's $(x)": `'it'\''s $(x)'`} {
		if got := ShellWord(text); got != want {
			t.Errorf("ShellWord(%q) = %s, want %s", text, got, want)
		}
	}
}
