package service

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/bulk"
)

func folderWith(t *testing.T, names ...string) string {
	dir := t.TempDir()
	for _, name := range names {
		if err := os.WriteFile(dir+"/"+name, []byte(name), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestEachKeyHasOnlyItsOwnRightsToFiles(t *testing.T) {
	root, local := folderWith(t, "there", "secret"), folderWith(t, "here")
	carol := transport.Key{Name: "carol", Secret: [32]byte{3}}
	policy := Policy{Accounts: []Account{
		{Key: alice, Root: root, Read: true}, {Key: bob, Root: root, Write: true, Umask: 0o077}, {Key: carol, Root: root, Write: true, Delete: true},
	}}
	if warnings := GuardFiles(&policy, []string{root + "/secret", local + "/here"}); len(warnings) != 3 || !strings.Contains(warnings[0], "secret lies under") {
		t.Errorf("warnings: %q", warnings)
	}
	r := newRig(t, policy, map[string]Handler{Files: ServeFiles})
	for _, c := range []struct {
		key           transport.Key
		source, fails string
		delete        bool
		left          int
	}{
		{alice, "there", "", false, 2}, {alice, "secret", "key or configuration", false, 2}, {alice, local + "/here", "may not write", false, 2},
		{bob, "there", "may not read", false, 2}, {bob, local + "/here", "", false, 3}, {bob, t.TempDir() + "/", "may not delete", true, 3},
		{carol, folderWith(t, "here") + "/", "", true, 2},
	} {
		transfer, dest := bulk.Download, t.TempDir()
		if c.source[0] == '/' {
			transfer, dest = bulk.Upload, ""
		}
		conn := must(r.open(c.key, Files, nil))
		summary, err := transfer(t.Context(), conn, []string{c.source}, dest, bulk.Options{Recursive: true, Delete: c.delete})
		_ = conn.Close()
		if (err == nil) != (c.fails == "") || err != nil && !strings.Contains(err.Error(), c.fails) || len(must(os.ReadDir(root))) != c.left {
			t.Errorf("%s copying %s: %v, want %q", c.key.Name, c.source, err, c.fails)
		}
		if c.key == bob && summary.Files > 0 && must(os.Stat(root+"/here")).Mode() != 0o600 {
			t.Error("the key's umask was not applied")
		}
	}
}

func TestHungDiskHoldsNoSessions(t *testing.T) {
	defer func(was time.Duration) { stuckAfter = was }(stuckAfter)
	stuckAfter = time.Millisecond
	revive := make(chan struct{})
	defer close(revive)
	hang := func(ctx context.Context, s *Session) error {
		accepted := s.Accept()
		_, err := onDisk(ctx, s, func() (struct{}, error) { return <-revive, nil })
		return errors.Join(accepted, err)
	}
	policy := Policy{Accounts: []Account{{Key: alice, Root: t.TempDir()}, {Key: bob, Root: t.TempDir()}}}
	r := newRig(t, policy, map[string]Handler{Files: ServeFiles, "hang": hang})
	for range maxStuck {
		must(r.open(alice, "hang", nil)).Abort("tired of waiting")
		<-r.log
	}
	r.expectRefusal(alice, Files, nil, "not answering")
	must(r.open(bob, Files, nil)).Abort("that will do")
	<-r.log
	<-r.log
}

// await returns once the server has seen that of every session.
func (r *rig) await(what string, seen func(*usage) bool) {
	r.t.Helper()
	for deadline, all := time.Now().Add(20*time.Second), false; !all; time.Sleep(10 * time.Millisecond) {
		if all = true; time.Now().After(deadline) {
			r.t.Fatalf("the server never saw %s", what)
		}
		r.mu.Lock()
		for session := range r.sessions {
			all = all && seen(&session.usage)
		}
		r.mu.Unlock()
	}
}

func TestStalledTransfersOfOneKeyMakeRoomForAnother(t *testing.T) {
	was := stuckAfter
	t.Cleanup(func() { stuckAfter = was })
	// Like an upload that waits for its disk, it says only that it is still working.
	hang := func(ctx context.Context, s *Session) error {
		for err := s.Accept(); ; _, err = s.Conn.Write([]byte("busy")) {
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-time.After(reviewEvery):
			}
			if err != nil {
				return err
			}
		}
	}
	for refusal, policy := range map[string]Policy{"limit of 3 sessions": {MaxSessions: 3}, "memory limit": {Memory: 4*SessionMemory - 1}} {
		t.Run(refusal, func(t *testing.T) {
			stuckAfter, policy.Accounts = time.Hour, []Account{{Key: alice}, {Key: bob}, {}}
			r := newRig(t, policy, map[string]Handler{Files: hang})
			for range 3 {
				must(must(r.open(alice, Files, nil)).Write(make([]byte, 1000)))
			}
			r.await("data, and then only keep-alives", func(u *usage) bool {
				return u.stats.Received > 1000 && u.progressed.After(u.started) && u.moved.After(u.progressed)
			})
			refused := func(key transport.Key) {
				t.Helper()
				r.expectRefusal(key, Files, nil, refusal)
				<-r.log
			}
			refused(bob)
			r.mu.Lock()
			stuckAfter = 0
			r.mu.Unlock()
			refused(alice)
			if policy.MaxSessions > 0 {
				r.expectRefusal(transport.Key{}, Bench, nil, refusal)
				<-r.log
			}
			must(r.open(bob, Files, nil))
			if line := <-r.log; !strings.Contains(line, "needed its place") || !strings.Contains(line, `"key":"alice"`) {
				t.Errorf("log: %s", line)
			}
			refused(bob) // two against one is as even as it gets
		})
	}
}

func TestPartialFilesExpireByTheMostPatientKey(t *testing.T) {
	part := ".byteclock-" + strings.Repeat("0", 32) + ".part"
	alone, shared := folderWith(t, part, "file"), folderWith(t, part)
	ctx, stop := context.WithCancel(t.Context())
	ExpirePartials(ctx, &Policy{Accounts: []Account{
		{Key: bob, Root: shared, Write: true, PartialMaxAge: 1}, {Root: shared, Write: true}, {Key: alice, Root: alone, Write: true, PartialMaxAge: 1},
	}}, func(key string, removed int, err error) {
		if stop(); key != "alice" || removed != 1 || err != nil {
			t.Errorf("%s: removed %d, %v", key, removed, err)
		}
	})
	if stop(); len(must(os.ReadDir(alone)))+len(must(os.ReadDir(shared))) != 2 {
		t.Error("the wrong files were removed")
	}
}
