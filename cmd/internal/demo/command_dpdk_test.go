//go:build dpdk

package demo

import (
	"testing"

	"github.com/byteclock/byteclock/internal/testbed"
)

func TestDemoOnDPDK(t *testing.T) {
	t.Parallel()
	if result := checkedDemo(t, testbed.DPDKBinary(t)); result.IO != "dpdk" || result.Fillers == 0 || result.Underruns != 0 {
		t.Errorf("%+v", result)
	}
}
