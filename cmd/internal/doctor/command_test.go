package doctor

import (
	"testing"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/testbed"
)

func TestDoctorOnThisHost(t *testing.T) {
	binary := testbed.Binary(t)
	var found doctorResult
	testbed.Run(t, binary, "doctor", "lo", "--json").Expect(0, `"hugepages"`, `"device": "lo"`).JSON(&found)
	testbed.Run(t, binary, "doctor", "lo", "--strict").Expect(min(found.Problems, 1), "Nothing was changed")
	testbed.Run(t, binary, "doctor", "no-such").Expect(cli.StatusUsage, "no interface named")
}
