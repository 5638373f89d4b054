//go:build dpdk && amd64

package gcm

import (
	"os"
	"testing"
)

func TestVectorCodeAgreesWithTheStandardLibrary(t *testing.T) {
	switch {
	case !VectorFits():
		t.Skip("this processor lacks VAES on 512 bits")
	case !Vector() && os.Getenv("CI") == "":
		t.Skip("libipsec-mb is not installed")
	case !Vector():
		t.Fatal("libipsec-mb is missing, or gave a wrong answer")
	}
	checkBatches(t, func(k *Key, batch []Message) { k.vector.run(batch, true) }, func(k *Key, batch []Message) { k.vector.run(batch, false) })
}
