package arena

import "golang.org/x/sys/unix"

func adviseHugePages(memory []byte) {
	_ = unix.Madvise(memory[:len(memory)/HugePage*HugePage], unix.MADV_HUGEPAGE) // without them it is only slower
}
