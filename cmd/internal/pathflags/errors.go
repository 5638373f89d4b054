package pathflags

import (
	"errors"
	"regexp"
	"strings"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/tomlfile"
)

// notInFlag matches the parts of a scenario's key that its flag lacks: the table of a
// hop or flow, and the place in a list.
var notInFlag = regexp.MustCompile(`^(hop|flow)\[\d+\]\.|\[\d+\]\..*`)

// flagOf holds the keys whose flags have other names.
var flagOf = strings.NewReplacer("policer_rate", "policer", "drift_ppm", "drift", "stall_every", "stall", "_", "-", ".", "-")

// Blame words a scenario's mistake for someone who typed flags.
func Blame(err error) error {
	var invalid *tomlfile.Error
	if !errors.As(err, &invalid) {
		return err
	}
	name := notInFlag.ReplaceAllString(invalid.Key, "")
	if name == "start" {
		name = "time" // the file passed, so it is the run that was cut short
	}
	return cli.Usagef("--%s: %v", flagOf.Replace(name), invalid.Err)
}
