package bulk

import (
	"context"
	"os"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Expire removes the working files under root that no transfer has touched for
// age, and returns how many. It follows no link, and passes over folders that it
// cannot read. All that is lost is the chance to resume.
func Expire(ctx context.Context, root *os.Root, age time.Duration) (removed int, err error) {
	top, err := confined(root).open("", disk.DirFlags)
	if err != nil {
		return 0, err
	}
	defer top.Close()
	var sweep func(dir disk.Dir, depth int) error
	sweep = func(dir disk.Dir, depth int) error {
		return dir.Each(func(name string) error {
			if disk.Reserved(name) {
				removed += dir.Expire(name, age)
			} else if inner, err := dir.Open(name, disk.DirFlags); err == nil {
				if depth < 2*wire.MaxDepth {
					_ = sweep(disk.Dir(inner), depth+1)
				}
				inner.Close()
			}
			return context.Cause(ctx)
		})
	}
	err = sweep(disk.Dir(top), 0)
	return removed, err
}
