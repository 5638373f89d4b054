// Package bulk copies files and trees over one reliable byte stream.
//
// A file gets its name only once it is verified and on disk. A transfer that is
// cut short, even by a kill, resumes when it is run again. Neither end trusts
// the other's names: nothing is read or written outside the places given here.
// The protocol is described in docs/file-protocol.md.
//
// The stream must support deadlines. The caller closes it afterwards.
package bulk

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// Options adjusts an Upload or a Download.
type Options struct {
	Recursive bool     // copy folders, and keep symbolic links as links
	DryRun    bool     // change nothing; report what would be copied
	Exclude   []string // patterns of names to leave out, as in rsync

	Input  io.Reader // if set, what Upload's source "-" reads
	Output io.Writer // if set, where Download writes in place of its destination

	// Progress is called ten times a second, and once at the end.
	Progress func(Progress)
	// Sent is called with the printable name of each file, link or new folder
	// that has been sent, or would be in a dry run.
	Sent func(name string)
}

// Validate reports a pattern that is malformed, or too many of them.
func (o Options) Validate() error {
	_, err := parsePatterns(o.Exclude)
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
	Skipped int64 // regular files that were there already, and identical
	Folders int64 // folders made
	Links   int64 // symbolic links made
	Failed  int64 // things that could not be copied

	Bytes        int64 // of files, sent in this run; in a dry run, to be sent
	BytesResumed int64 // kept from an earlier run's partial files
	BytesSkipped int64 // in skipped files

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
}

// Upload copies local sources to dest, which lies under the server's root.
// It returns nil only if everything is on the server's disk.
func Upload(ctx context.Context, conn net.Conn, sources []string, dest string, options Options) (Summary, error) {
	s := newSession(ctx, conn, "server", options)
	return s.run(func() error {
		if err := s.ask(true, []string{dest}); err != nil {
			return err
		}
		return s.send(anywhere{}, sources, false)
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
		return s.receive(&destination{space: anywhere{}, path: dest, asked: sources, readable: true})
	})
}

const requestPatience = 30 * time.Second

// Serve answers one Upload or Download.
func Serve(ctx context.Context, conn net.Conn, access Access) (Summary, error) {
	s := newSession(ctx, conn, "client", Options{})
	return s.run(func() error {
		silence := time.AfterFunc(requestPatience, func() { s.cancel(errors.New("no request came")) })
		message, err := s.next()
		if silence.Stop(); err != nil {
			return err
		}
		request, ok := message.(*wire.Request)
		if !ok {
			return wire.Violation("no request")
		}
		if err := s.adopt(request); err != nil {
			return err
		}
		switch {
		case access.Root == nil:
			return errors.New("no files are served here")
		case request.Upload && !access.Write:
			return errors.New("permission denied: this key may not write files")
		case !request.Upload && !access.Read:
			return errors.New("permission denied: this key may not read files")
		case request.Upload:
			return s.receive(&destination{space: confined{access.Root}, path: request.Paths[0], readable: access.Read})
		}
		return s.send(confined{access.Root}, request.Paths, true)
	})
}
