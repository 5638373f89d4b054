package cp

import (
	"bytes"
	"os"
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestCpSaysThatTheMTUFellBack(t *testing.T) {
	d, path := newDepot(t, 300_000), testbed.NewPath(t, 1, 1500)
	path.Routers[0].IP("link set link1 mtu 1400")
	path.Server.Start(d.Bin, "serve", "--key-file", d.Key("good"), "--root", d.root, "--metrics", "off").WaitFor("listening")
	path.Client.Run(d.Bin, "cp", "--key-file", d.Key("good"), d.Dir+"/data", path.ServerAddr+":").
		Expect(0, "did not carry packets of 1500 bytes, so the MTU fell back to 1")
	if got, err := os.ReadFile(d.root + "/data"); !bytes.Equal(got, d.data) {
		t.Errorf("the copy differs: %v", err)
	}
}
