//go:build dpdk && amd64

package gcm

import (
	"os"
	"testing"
)

func TestVectorCodeAgreesWithTheStandardLibrary(t *testing.T) {
	switch {
	case !VectorFits():
		t.Skip("this processor lacks VAES")
	case !Vector() && (os.Getenv("CI") == "" || !hasAVX512()):
		t.Skip("libipsec-mb is not installed, or is too old to have code for AVX2")
	case !Vector():
		t.Fatal("libipsec-mb is missing, or gave a wrong answer")
	}
	checkBatches(t, func(k *Key, batch []Message) { k.vector.run(batch, true) }, func(k *Key, batch []Message) { k.vector.run(batch, false) })
}
