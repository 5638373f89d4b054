package service

import (
	"io/fs"
	"slices"
	"time"

	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/bulk"
)

// Policy is what a server allows. A zero limit is no limit.
type Policy struct {
	Accounts []Account
	// MaxRate caps all sessions together, in each direction.
	MaxRate     units.Rate
	MaxSessions int
	// Memory is the budget for the buffers of all sessions.
	Memory units.Bytes
	// MaxTest is the longest measurement; Idle, how long any other session may move no data.
	MaxTest, Idle time.Duration
	// KeepController keeps the workers' own controller, whatever a client asks for.
	KeepController bool
}

// Account is a key and its rights.
type Account struct {
	Key transport.Key
	// Root is the folder for files; empty means no file access.
	Root        string
	Read, Write bool
	// Anywhere, in place of a Root, gives whatever paths the server's user has. It is for a client who came by ssh.
	Anywhere bool
	// Delete allows removing what an upload's source lacks.
	Delete bool
	// Umask is taken from the mode of all that the key stores.
	Umask fs.FileMode
	// PartialMaxAge is how long an abandoned partial file stays under Root. Zero is for ever.
	PartialMaxAge time.Duration
	// Tunnels are the targets, as "host:port", that it may reach.
	Tunnels []string
	// MaxRate caps its sessions together, in each direction.
	MaxRate     units.Rate
	MaxSessions int
	// Guard is set by GuardFiles.
	Guard *bulk.Guard
}

// Keyless reports whether this is the account that anyone may use. It only measures.
func (a *Account) Keyless() bool { return a.Key.Secret == [32]byte{} }

// Keys returns the key of each account.
func (p *Policy) Keys() []transport.Key {
	keys := make([]transport.Key, len(p.Accounts))
	for i, account := range p.Accounts {
		keys[i] = account.Key
	}
	return keys
}

// account looks a key up by its secret, so that a new key with an old name inherits no
// session.
func (p *Policy) account(key transport.Key) *Account {
	if i := slices.IndexFunc(p.Accounts, func(a Account) bool { return a.Key.Secret == key.Secret }); i >= 0 {
		return &p.Accounts[i]
	}
	return nil
}

// narrowedTo reports whether next takes away something that a allows.
func (a *Account) narrowedTo(next *Account) bool {
	if next == nil {
		return true
	}
	lostTunnel := slices.ContainsFunc(a.Tunnels, func(target string) bool { return !slices.Contains(next.Tunnels, target) })
	lostRight := (a.Read && !next.Read) || (a.Write && !next.Write) || (a.Delete && !next.Delete) || next.Umask&^a.Umask != 0
	return lostTunnel || lostRight || (a.Root != "" && a.Root != next.Root)
}
