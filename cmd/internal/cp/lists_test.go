package cp

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestListsAsEditorsSaveThem(t *testing.T) {
	for text, want := range map[string]struct{ lines, warning string }{
		"a\n  \t\nb c\n":         {`["a" "b c"]`, ""},
		"\xff\xfe\xe9\x00\n\x00": {`["é"]`, ""},
		"a\n*.o \r\nb \n":        {`["a" "*.o " "b "]`, `--files-from: "*.o " begins or ends with a blank`},
		"caf\xe9\n":              {`["caf\xe9"]`, `"caf\xe9" is not UTF-8`},
	} {
		job, warnings := copyJob{filesFrom: t.TempDir() + "/list"}, ""
		if err := os.WriteFile(job.filesFrom, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		err := job.readLists(t.Context(), func(format string, args ...any) { warnings += fmt.Sprintf(format, args...) })
		if got := fmt.Sprintf("%q", job.Only); err != nil || got != want.lines || !strings.Contains(warnings, want.warning) || want.warning == "" && warnings != "" {
			t.Errorf("%q gave %s, %v, and the warning %q", text, got, err, warnings)
		}
	}
}
