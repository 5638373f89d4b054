package service

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/byteclock/byteclock/transport/bulk"
)

// GuardFiles keeps each key of the policy from the others' roots, and from the
// secrets: the key files and the configuration. It returns what the
// administrator should know about how those lie.
func GuardFiles(policy *Policy, secrets []string) (warnings []string) {
	var roots []string
	for _, account := range policy.Accounts {
		if account.Root != "" {
			roots = append(roots, account.Root)
		}
	}
	guard := bulk.NewGuard(roots, secrets)
	for i := range policy.Accounts {
		account := &policy.Accounts[i]
		if account.Root == "" {
			continue
		}
		account.Guard = guard
		for _, secret := range secrets {
			if (account.Read || account.Write) && liesUnder(secret, account.Root) {
				warnings = append(warnings, fmt.Sprintf("%s lies under the root of key %q; it is never served or replaced, but belongs elsewhere", secret, account.Key.Name))
			}
		}
		if err := unix.Faccessat(unix.AT_FDCWD, account.Root, unix.W_OK, unix.AT_EACCESS); err != nil && account.Write {
			warnings = append(warnings, fmt.Sprintf("key %q may write, but its root %s cannot be written: %v", account.Key.Name, account.Root, err))
		}
	}
	return warnings
}

// liesUnder reports whether the name at path, or the file that it leads to, is under the folder.
func liesUnder(path, folder string) bool {
	top, err := os.Stat(folder)
	if err != nil {
		return false
	}
	path, _ = filepath.Abs(path)
	for _, start := range []string{path, filepath.Dir(path)} {
		at, err := filepath.EvalSymlinks(start)
		for more := err == nil; more; more, at = at != "/", filepath.Dir(at) {
			if info, err := os.Stat(at); err == nil && os.SameFile(info, top) {
				return true
			}
		}
	}
	return false
}

// ExpirePartials removes abandoned working files under each writable root that
// has a PartialMaxAge, now and from time to time, until ctx ends. It reports
// each sweep that removes something or fails, from a goroutine for each root.
func ExpirePartials(ctx context.Context, policy *Policy, report func(key string, removed int, err error)) {
	// Of keys that share a root, the longest age applies.
	patient := map[string]Account{}
	for _, account := range policy.Accounts {
		other, shared := patient[account.Root]
		if account.Root != "" && account.Write && (!shared || other.PartialMaxAge > 0 && (account.PartialMaxAge == 0 || account.PartialMaxAge > other.PartialMaxAge)) {
			patient[account.Root] = account
		}
	}
	var sweeping sync.WaitGroup
	for _, account := range patient {
		if age := account.PartialMaxAge; age > 0 {
			sweeping.Go(func() {
				// A sweep lists the whole root, so it is not made often.
				for every := min(max(age/4, time.Second), 24*time.Hour); ctx.Err() == nil; {
					if removed, err := expire(ctx, account.Root, age); ctx.Err() == nil && (removed > 0 || err != nil) {
						report(account.Key.Name, removed, err)
					}
					select {
					case <-ctx.Done():
					case <-time.After(every):
					}
				}
			})
		}
	}
	sweeping.Wait()
}

func expire(ctx context.Context, path string, age time.Duration) (int, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return 0, err
	}
	defer root.Close()
	return bulk.Expire(ctx, root, age)
}
