package bulk

import (
	"bytes"
	"strings"
	"testing"
)

func TestOutputIsVerifiedBeforeItIsWritten(t *testing.T) {
	said := bytes.Replace(frames(file("a"), file("b"), "good", "fine", goodbye), []byte("fine"), []byte("foul"), 1)
	var out bytes.Buffer
	_, err := Download(t.Context(), recording{said: bytes.NewReader(said)}, []string{"a", "b"}, "-", Options{Output: &out})
	if wantError(t, err, "does not match"); out.String() != "good" {
		t.Errorf("the output is %q", &out)
	}
}

func TestFolderBeyondTheDepthLimitIsReportedAndTheRestCopied(t *testing.T) {
	bothWays(t, func(t *testing.T, r route) {
		deepest := strings.Repeat("d/", 256)
		build(r.from, deepest+"kept", deepest+"d/left")
		_, err := r.copy("d", "")
		wantError(t, err, "more than 256 folders deep")
		wantListing(t, r.to+"/"+deepest, "kept")
	})
}
