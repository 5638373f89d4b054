package main

// The manual is tested. In the README and docs/, each byteclock command in an
// "sh" block must parse; an "sh run" block must also succeed, in a scratch
// folder that the page's blocks share; a "toml config" block must load.

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/internal/testbed"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^ *```([^\n]*)\n(.*?)^ *```$")
	// shellToken is a comment, a redirection, a command's end (1) or a word (2).
	shellToken = regexp.MustCompile(`#.*|\d?[<>]+&?\s*[^\s()]*|([|&;()\n])|((?:[^\s|&;()<>"']|"[^"]*"|'[^']*')+)`)
	wrappers   = regexp.MustCompile(`^((\w+=\S*|sudo|ip netns exec \S+|(ssh|timeout|taskset -c) \S+) )*$`)
	pageLink   = regexp.MustCompile(`\]\(([^)#:]+)(?:#[^)]*)?\)`)
)

// commandLines finds the arguments of each byteclock command in shell text.
func commandLines(script string) (lines [][]string) {
	var words []string
	for _, token := range shellToken.FindAllStringSubmatch(strings.ReplaceAll(script, "\\\n", " ")+"\n", -1) {
		if end, word := token[1], token[2]; word != "" {
			words = append(words, strings.NewReplacer(`"`, "", `'`, "").Replace(word))
		} else if end != "" {
			at := slices.IndexFunc(words, func(word string) bool { return filepath.Base(word) == "byteclock" })
			if at >= 0 && wrappers.MatchString(strings.Join(append(words[:at:at], ""), " ")) {
				lines = append(lines, words[at+1:])
			}
			words = nil
		}
	}
	return lines
}

func checkParses(t *testing.T, where, script string) (count int) {
	t.Helper()
	for _, args := range commandLines(script) {
		root := cli.Root(commands)
		for _, cmd := range root.Commands() {
			cmd.PersistentPreRunE, cmd.RunE = nil, func(*cobra.Command, []string) error { return nil }
		}
		root.SetArgs(args)
		if err := root.Execute(); err != nil {
			t.Errorf("%s: byteclock %s: %v", where, strings.Join(args, " "), err)
		}
		count++
	}
	return count
}

func TestEveryHelpHasAnExampleThatParses(t *testing.T) {
	root := cli.Root(commands)
	for _, cmd := range append(root.Commands(), root) {
		if checkParses(t, cmd.Name()+" --help", cmd.Example) == 0 || !strings.Contains(cmd.Example, cmd.CommandPath()) || cmd.Short == "" {
			t.Errorf("%s --help lacks a summary or an example", cmd.Name())
		}
	}
}

func TestManual(t *testing.T) {
	root, binary := testbed.Root(t), testbed.Binary(t)
	pages, _ := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		t.Run(filepath.Base(page), func(t *testing.T) {
			text, err := os.ReadFile(page)
			if err != nil {
				t.Fatal(err)
			}
			for _, link := range pageLink.FindAllStringSubmatch(fencedBlock.ReplaceAllString(string(text), ""), -1) {
				if _, err := os.Stat(filepath.Join(filepath.Dir(page), link[1])); err != nil {
					t.Errorf("broken link: %v", err)
				}
			}
			dir := t.TempDir()
			if err := os.CopyFS(filepath.Join(dir, "conf"), os.DirFS(filepath.Join(root, "conf"))); err != nil {
				t.Fatal(err)
			}
			for _, block := range fencedBlock.FindAllStringSubmatch(string(text), -1) {
				switch kind, body := block[1], block[2]; kind {
				case "sh":
					checkParses(t, "block", body)
				case "sh run":
					runBlock(t, dir, binary, body)
				case "toml config":
					loadBlock(t, dir, body)
				}
			}
		})
	}
}

func runBlock(t *testing.T, dir, binary, script string) {
	t.Helper()
	cmd := exec.Command("bash", "-e", "-o", "pipefail", "-c", "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"+script)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"), "BYTECLOCK_PORT="+testbed.FreePort(t))
	testbed.StartCommand(t, cmd).Wait().Expect(0)
}

func loadBlock(t *testing.T, dir, text string) {
	t.Helper()
	path := filepath.Join(dir, "byteclock.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := conf.Load(path); err != nil {
		t.Error(err)
	}
}
