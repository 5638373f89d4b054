// Package wire encodes the file protocol of docs/file-protocol.md, and refuses
// any frame that breaks one of its limits.
package wire

import (
	"strings"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
)

// Limits on what a peer may send.
const (
	MaxData     = 1 << 20 // file bytes in one Data frame
	MaxName     = 255     // also a pattern
	MaxPath     = 4095    // also a link's target
	MaxPaths    = 4096
	MaxPatterns = 256
	MaxText     = 1024
	MaxTexts    = 100
	MaxSize     = 1 << 60
	MaxDepth    = 256
	// Window is the most that the entries listed but not yet ended may cost.
	Window = 4 << 20
	// MaxEntries is the number of the cheapest entries that fill the window.
	MaxEntries = Window / entryCost

	entryCost = 256
	maxFrame  = 1 << 20
)

// A Message is the content of one frame.
type Message interface {
	// code moves the fields to or from the codec, and names the frame's type.
	code(c *codec) byte
}

func newMessage(frameType byte) Message {
	switch frameType {
	case 'Q':
		return new(Request)
	case 'N':
		return new(Entry)
	case 'T':
		return new(Total)
	case 'V':
		return new(Verdict)
	case 'B':
		return new(Begin)
	case dataType:
		return new(Data)
	case 'E':
		return new(End)
	case 'X':
		return new(Drop)
	case 'W':
		return new(Working)
	case 'R':
		return new(Report)
	case 'A':
		return new(Abort)
	case 'O':
		return new(Option)
	case 'M':
		return new(Mark)
	case 'P':
		return new(Placed)
	case 'G':
		return new(Gone)
	case 'C':
		return new(Cause)
	}
	return nil
}

// Request opens a transfer. Paths holds an upload's destination, or a
// download's sources.
type Request struct {
	Upload, Recursive, DryRun bool
	Paths, Exclude            []string
}

func (m *Request) code(c *codec) byte {
	c.flag(&m.Upload)
	c.flag(&m.Recursive)
	c.flag(&m.DryRun)
	c.texts(&m.Paths, MaxPaths, MaxPath, "path")
	c.texts(&m.Exclude, MaxPatterns, MaxName, "pattern")
	c.require(len(m.Paths) == 1 || len(m.Paths) > 1 && !m.Upload, "wrong number of paths")
	return 'Q'
}

// Kind says what an Entry is.
type Kind uint8

// The kinds of entry.
const (
	File     Kind = iota
	Link          // a symbolic link
	Folder        // later entries lie inside it, until its Leave
	Contents      // a nameless Folder: its entries go straight into the destination
	Stream        // a nameless File of unknown size
	Leave
)

// Meta describes one version of a file.
type Meta struct {
	Size    int64
	Mode    uint16 // the low 12 bits of st_mode
	Seconds int64  // modification time
	Nanos   uint32
	Stamp   uint64 // changes whenever the file does; for a folder, its identity
}

func (m *Meta) code(c *codec) {
	c.size(&m.Size)
	number(c, &m.Mode, 2)
	number(c, &m.Seconds, 8)
	number(c, &m.Nanos, 4)
	number(c, &m.Stamp, 8)
	c.require(m.Mode <= 0o7777 && m.Nanos < 1e9, "impossible mode or time")
}

// Unsure returns what stands for a stamp that might stay the same through a
// change. It equals no listed stamp, so nothing is later skipped on its word.
func Unsure(stamp uint64) uint64 { return stamp ^ 1 }

// Entry is one step of the sender's walk.
type Entry struct {
	Kind    Kind
	Several bool // the transfer has more than one source
	Meta
	Name, Target string
}

func (m *Entry) code(c *codec) byte {
	number(c, &m.Kind, 1)
	c.flag(&m.Several)
	m.Meta.code(c)
	c.text(&m.Name, MaxName, "name")
	c.text(&m.Target, MaxPath, "link target")
	c.require(m.Kind <= Leave, "unknown kind of entry")
	c.require(m.Kind <= Folder && ValidName(m.Name) || m.Kind > Folder && m.Name == "", "a name that is not one path component")
	c.require((m.Kind == Link) == (m.Target != "") && !strings.Contains(m.Target, "\x00"), "bad link target")
	return 'N'
}

// Cost is the entry's share of the Window.
func (m *Entry) Cost() int64 { return int64(entryCost + len(m.Name) + len(m.Target)) }

// ValidName reports whether name can only mean something directly inside a folder.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxName && !strings.ContainsAny(name, "/\x00")
}

// Total is the size of everything to be listed. It serves progress reports only.
type Total struct{ Bytes int64 }

func (m *Total) code(c *codec) byte {
	c.size(&m.Bytes)
	return 'T'
}

// Action is what the receiver wants done about an entry.
type Action uint8

// The actions.
const (
	Send    Action = iota // from Offset on; Sum covers what lies before
	Check                 // the same, if the sender's own first Offset bytes match Sum
	Compare               // send all, unless the whole file matches Sum
	Have                  // it is there already
	Refuse
	Spare // version 2: something else is there, and stays
)

// Verdict answers the oldest unanswered Entry.
type Verdict struct {
	Action Action
	Offset int64
	Sum    digest.Sum
}

func (m *Verdict) code(c *codec) byte {
	number(c, &m.Action, 1)
	c.size(&m.Offset)
	c.sum(&m.Sum)
	c.require(m.Action <= Spare, "unknown verdict")
	return 'V'
}

// Begin starts the data of the oldest unended entry, as it is now.
type Begin struct {
	Meta
	Offset int64
}

func (m *Begin) code(c *codec) byte {
	m.Meta.code(c)
	c.size(&m.Offset)
	c.require(m.Offset <= m.Size, "a start beyond the file's end")
	return 'B'
}

// Data precedes Length bytes of a file. Sum covers the file up to their end.
type Data struct {
	Offset int64
	Sum    digest.Sum
	Length int // not coded: it is the rest of the frame
}

const (
	dataType   = 'D'
	dataHeader = 24
)

func (m *Data) code(c *codec) byte {
	c.size(&m.Offset)
	c.sum(&m.Sum)
	c.require(m.Offset%digest.Page == 0, "data that starts inside a page")
	return dataType
}

// Outcome is what the sender did about an entry.
type Outcome uint8

// The outcomes.
const (
	Sent Outcome = iota
	Same
	Abandoned
	SureSame // version 2: Same, and any change will alter the stamp that was listed
)

// End closes the oldest unended entry.
type End struct {
	Outcome Outcome
	Sum     digest.Sum
}

func (m *End) code(c *codec) byte {
	number(c, &m.Outcome, 1)
	c.sum(&m.Sum)
	c.require(m.Outcome <= SureSame, "unknown outcome")
	return 'E'
}

// Drop asks the sender to abandon an entry, counted from 0, that cannot be stored.
// In version 2 it also asks the receiver to stop comparing one that differs.
type Drop struct{ Index int64 }

func (m *Drop) code(c *codec) byte {
	c.size(&m.Index)
	return 'X'
}

// Working says that this end is busy with a file or a pipe, and is not idle.
type Working struct{}

func (*Working) code(*codec) byte { return 'W' }

// Report is each side's last frame. The receiver's says that all is on disk.
type Report struct {
	Files, Failed   int64
	Disk, CPU       time.Duration
	Problems, Notes []string
}

func (m *Report) code(c *codec) byte {
	c.size(&m.Files)
	c.size(&m.Failed)
	c.size((*int64)(&m.Disk))
	c.size((*int64)(&m.CPU))
	c.texts(&m.Problems, MaxTexts, MaxText, "message")
	c.texts(&m.Notes, MaxTexts, MaxText, "message")
	return 'R'
}

// Abort ends the transfer early.
type Abort struct{ Reason string }

func (m *Abort) code(c *codec) byte {
	c.text(&m.Reason, MaxText, "message")
	return 'A'
}
