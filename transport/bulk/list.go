package bulk

import (
	"context"
	"net"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// A Listed is one name on a server. Its texts are safe to print.
type Listed struct {
	Path     string // from the folder that was listed
	Type     string // "file", "folder" or "link"
	Mode     uint16 // as chmod takes it
	Size     int64
	Modified time.Time
	Target   string // of a symbolic link
}

// List calls visit with what the folder at path holds, or with the file there,
// or with all that a wildcard in its last part matches. Of the options it heeds
// Recursive and Exclude.
func List(ctx context.Context, conn net.Conn, path string, options Options, visit func(Listed)) (Summary, error) {
	s := newSession(ctx, conn, "server", Options{Recursive: options.Recursive, Exclude: options.Exclude})
	s.listing = true
	return s.run(func() error {
		if err := s.ask(false, []string{path}); err != nil {
			return err
		}
		for trails := []*trail{nil}; ; {
			message, err := s.next()
			if err != nil {
				return err
			}
			switch m := message.(type) {
			case *wire.Report:
				s.theirs = *m
				return s.sayReport()
			case *wire.Entry:
				in := trails[len(trails)-1]
				if m.Name != "" {
					visit(listed(m, in))
				}
				if isTree(m) {
					trails = append(trails, in.into(m.Name))
				} else if m.Kind == wire.Leave {
					trails = trails[:len(trails)-1]
				}
				if len(trails) == 0 || len(trails) > wire.MaxDepth+1 {
					return wire.Violation("a list that leaves its folder, or is too deep")
				}
			default:
				return wire.Violation("a frame that is no part of a list")
			}
		}
	})
}

var typeNames = [...]string{wire.File: "file", wire.Link: "link", wire.Folder: "folder"}

func listed(entry *wire.Entry, in *trail) Listed {
	modified := time.Unix(entry.Seconds, int64(entry.Nanos))
	return Listed{printable(in.path(entry.Name)), typeNames[entry.Kind], entry.Mode, entry.Size, modified, printable(entry.Target)}
}

// sendList answers a List: entries, with no verdicts and no ends.
func (t *sender) sendList(paths []string) error {
	w := walker{session: t.session, space: t.space, visit: func(f *source) error {
		if err := t.out.Put(&f.Entry); err != nil {
			t.cancel(err)
		}
		return context.Cause(t.ctx)
	}}
	if err := w.walk(paths); err != nil {
		return err
	}
	return t.finish()
}
