package disk

import (
	"crypto/rand"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// A working file is one that a transfer keeps for itself in the destination.
const workPrefix = ".byteclock-"

// workName names a working file for name. Hashing keeps it short however long
// name is, and lets the next run find it.
func workName(name, suffix string) string {
	sum := digest.Of(name)
	return fmt.Sprintf("%s%016x%016x.%s", workPrefix, sum.Hi, sum.Lo, suffix)
}

// uniqueName names a working file that no other transfer will use.
func uniqueName() string { return workName(rand.Text(), "new") }

var workPattern = regexp.MustCompile(`^\.byteclock-[0-9a-f]{32}\.(part|journal|new|done|copy)[. ]*$`)

// Reserved reports whether name has the form of a working file. Case, and dots
// and spaces at the end, are ignored, since some file systems ignore them.
func Reserved(name string) bool {
	return len(name) > len(workPrefix) && name[0] == '.' && workPattern.MatchString(strings.ToLower(name))
}

// Expire removes the working file called name if no transfer has touched it for age, and
// returns how many files it removed. A partial file and its journal are removed together. The
// mark of a copy (see copyAttribute) stays, since it decides where a rerun writes.
func (d Dir) Expire(name string, age time.Duration) (removed int) {
	stem, suffix, _ := strings.Cut(name[1:], ".")
	names := []string{name}
	switch suffix {
	case "copy":
		return 0
	case "part", "journal":
		names = []string{"." + stem + ".journal", "." + stem + ".part"}
	}
	// A transfer holds this lock while it writes or names the file.
	if file, err := d.Open(names[0], unix.O_RDWR); err == nil {
		defer file.Close()
		if transient(file.tryLock()) {
			return 0
		}
	}
	for _, name := range names {
		if info, err := d.Stat(name); err == nil && info.age() < age {
			return 0
		}
	}
	for _, name := range names {
		if d.Unlink(name) == nil || d.Rmdir(name) == nil {
			removed++
		}
	}
	return removed
}

// bootID changes with each reboot, which loses whatever was only in the page cache.
var bootID = sync.OnceValue(func() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return uint64(NewOwner())
	}
	return digest.Of(string(id)).Lo
})
