package traincsv

import (
	"io"
	"strings"
	"testing"
)

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestARowWithoutAnEndIsRefused(t *testing.T) {
	for opening, filling := range map[string]endless{"0,": '1', `0,"`: '\n', "": '\n'} {
		text := io.MultiReader(strings.NewReader("train,send_ns,recv_ns,bytes\n0,1,2,1500\n"+opening), filling)
		if err := read(text, func(Train) bool { return true }); err == nil || !strings.Contains(err.Error(), "after line 2: a row is over 1 MiB") {
			t.Errorf("%q and then %q: got %v", opening, filling, err)
		}
	}
}
