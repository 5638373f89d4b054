// Package bulk copies files and trees over one reliable byte stream.
//
// A file gets its name only once it is verified and on disk. A transfer that is
// cut short, even by a kill, resumes when it is run again. Neither end trusts
// the other's names: nothing is read or written outside the places given here.
// The protocol is described in docs/file-protocol.md.
//
// The stream must support deadlines. The caller closes it afterwards.
//
// # How a transfer runs
//
// The sender walks its sources and lists each as an entry (walk.go). The receiver's planner
// answers each entry with a verdict: send it, compare it, or skip it (plan.go). The sender
// then sends the data (sendfile.go). The receiver verifies it (arrival.go) and writes it to a
// draft, a file without its final name (store.go). The committer flushes drafts in batches and
// renames them (commit.go). These stages overlap.
//
// A stamp is a number that changes when a file does. A mark is an offset with the digest of
// the bytes before it. A piece is the data of one frame. A lane is one of the connections of a
// Striped stream.
package bulk

import (
	"context"
	"crypto/sha256"
	"io"
	"io/fs"
	"net"
	"os"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/pattern"
)

// Options adjusts an Upload or a Download.
type Options struct {
	Recursive bool     // copy folders, and keep symbolic links as links
	DryRun    bool     // change nothing; report what would be copied
	Exclude   []string // patterns of names to leave out, as in rsync

	CompareTime    bool // skip a file of the same size and time without reading it
	Update         bool // skip a file that is newer than its source
	IgnoreExisting bool // skip whatever exists already
	NoPerms        bool // keep the modes that are there, and let the umask shape new ones
	MakePath       bool // make the folders that lead to the destination
	FollowLinks    bool // copy what symbolic links lead to
	Delete         bool // after a copy with no errors, delete what only the destination has

	// Only, unless it is nil, lists the paths to copy, within the one source folder.
	Only []string
	// Shards, unless it is zero, splits the files into that many stable shares,
	// and Shard says which to copy, from 0.
	Shard, Shards int

	Input  io.Reader // if set, what Upload's source "-" reads
	Output io.Writer // if set, where Download writes in place of its destination

	// Progress is called ten times a second, and once at the end.
	Progress func(Progress)
	// Sent is called with the printable name of each file, link or new folder
	// that has been sent, or would be in a dry run.
	Sent func(name string)
	// Deleted does the same for what Delete removes.
	Deleted func(name string)
	// Summed is called with the SHA-256 of each file that was copied or found
	// identical, and its path in the destination, which may hold any bytes.
	// Only a transfer that succeeds has stored them all.
	Summed func(path string, sum [sha256.Size]byte)
}

// Validate reports a pattern that is malformed, or too many of them.
func (o Options) Validate() error {
	_, err := pattern.Parse(o.Exclude)
	return err
}

// Progress is the state of a running transfer, in bytes of files.
type Progress struct {
	Moved int64 // sent in this run
	Done  int64 // moved, resumed, skipped or in holes
	Total int64 // it grows while the sources are being listed
}

// Summary is the account of a transfer, also of one that failed. Its texts are
// safe to print, whatever the peer sent.
type Summary struct {
	Upload bool     // the client was the sender
	Paths  []string // the first few paths on the server that the client named

	Files   int64 // regular files copied
	Skipped int64 // identical or left alone by an option
	Folders int64 // folders made
	Links   int64 // symbolic links made
	Deleted int64 // files, links and folders
	Failed  int64 // things that could not be copied

	Bytes        int64 // of files, sent in this run; in a dry run, to be sent
	BytesResumed int64 // kept from what an earlier run stored
	BytesSkipped int64 // in skipped files

	Cause    string   // the kind of failure, as docs/transferring.md lists them; empty after success
	Problems []string // why things failed; at most 100 from each end
	Notes    []string // what else the user should know

	Elapsed          time.Duration
	Sender, Receiver Load
}

// Load is how hard one end worked during a transfer.
type Load struct {
	Disk time.Duration // for which the transfer waited for files
	CPU  time.Duration // used by the whole process
}

// Access is what a client may do on a server.
type Access struct {
	Root        *os.Root // nil for no files at all
	Read, Write bool
	Delete      bool        // it may use Options.Delete
	Umask       fs.FileMode // taken from every mode that it stores
	// Anywhere takes the place of Root. Paths are then the process's own, and
	// "~" means its working folder.
	Anywhere bool

	Guard  *Guard // paths that it may not touch despite these rights; may be nil
	Memory Memory // may be nil
}

// Upload copies local sources to dest, which lies under the server's root.
// It returns nil only if everything is on the server's disk.
func Upload(ctx context.Context, conn net.Conn, sources []string, dest string, options Options) (Summary, error) {
	s := newSession(ctx, conn, "server", options)
	return s.run(func() error {
		if err := s.ask(true, []string{dest}); err != nil {
			return err
		}
		return s.send(local, sources, dest)
	})
}

// Download copies sources, which lie under the server's root, to the local
// dest. The last part of a source may hold wildcards. It returns nil only if
// everything is on the local disk.
func Download(ctx context.Context, conn net.Conn, sources []string, dest string, options Options) (Summary, error) {
	s := newSession(ctx, conn, "server", options)
	return s.run(func() error {
		if err := s.ask(false, sources); err != nil {
			return err
		}
		return s.receive(&destination{space: local, path: dest, asked: sources, readable: true})
	})
}

// Serve answers one Upload, Download or List.
func Serve(ctx context.Context, conn net.Conn, access Access) (Summary, error) {
	s := newSession(ctx, conn, "client", Options{})
	s.access, s.memory.lender = access, access.Memory
	return s.run(func() error {
		request, err := s.hear()
		if err != nil {
			return err
		}
		space := confined(access.Root)
		switch {
		case access.Anywhere:
			space = home
		case access.Root == nil:
			return because(causeDenied, "no files are served here")
		}
		switch {
		case !request.Upload && !access.Read:
			return because(causeDenied, "permission denied: this key may not read files")
		case !request.Upload:
			return s.send(space, request.Paths, "")
		case !access.Write:
			return because(causeDenied, "permission denied: this key may not write files")
		case s.options.Delete && !access.Delete:
			return because(causeDenied, "permission denied: this key may not delete files")
		}
		return s.receive(&destination{space: space, path: request.Paths[0], readable: access.Read})
	})
}
