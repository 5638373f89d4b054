package keyfile

import (
	"io/fs"
	"os"
	"os/user"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// onlyOurGroupReads reports whether a file's group was chosen for whoever is to use the key.
func onlyOurGroupReads(path string, info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	// With an access control list, the group's bits stand for anyone whom it names.
	if size, err := unix.Getxattr(path, "system.posix_acl_access", nil); !ok || (err == nil && size > 0) {
		return false
	}
	ours, _ := os.Getgroups() // there may be none
	return trustsGroup(int(stat.Uid), int(stat.Gid), append(ours, os.Getegid()), privateGroup)
}

// trustsGroup accepts the owner's private group. It also accepts one of our groups if root
// owns the file, as Kubernetes arranges for a Secret under fsGroup.
func trustsGroup(owner, group int, ours []int, isPrivate func(owner, group int) bool) bool {
	return (owner == 0 && slices.Contains(ours, group)) || isPrivate(owner, group)
}

// privateGroup tells a user's own group, which bears the user's name, from one
// such as "users" that is the primary group of many.
func privateGroup(owner, group int) bool {
	account, err := user.LookupId(strconv.Itoa(owner))
	if err != nil {
		return owner == group // a container's users have numbers and no names
	}
	named, err := user.LookupGroupId(strconv.Itoa(group))
	return account.Gid == strconv.Itoa(group) && (err != nil || named.Name == account.Username || owner == group)
}
