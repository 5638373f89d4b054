package bulk

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/digest"
	"github.com/byteclock/byteclock/transport/bulk/internal/disk"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

// frames encodes a peer's side of a transfer. A string is the data of a whole
// file, with its Begin and End.
func frames(script ...any) []byte {
	var encoded bytes.Buffer
	out := wire.NewWriter(&encoded)
	for _, step := range script {
		switch step := step.(type) {
		case string:
			var sum digest.Sum
			sum.Add(0, []byte(step))
			check(out.Put(&wire.Begin{Meta: wire.Meta{Size: int64(len(step)), Mode: 0o644}}))
			check(out.PutWith(&wire.Data{Sum: sum}, []byte(step)))
			check(out.Put(&wire.End{Sum: sum}))
		case *wire.Data:
			check(out.PutWith(step, make([]byte, step.Length)))
		case wire.Message:
			check(out.Put(step))
		}
	}
	check(out.Flush())
	return encoded.Bytes()
}

// modern is frames from a peer that opens with version 2.
func modern(script ...any) []byte {
	encoded := frames(script...)
	encoded[len("BCFP")] = 2
	return encoded
}

// A recording is a peer that says its piece whatever it is told.
type recording struct {
	net.Conn
	said io.Reader
}

func (r recording) Read(data []byte) (int, error)  { return r.said.Read(data) }
func (recording) Write(data []byte) (int, error)   { return len(data), nil }
func (recording) SetDeadline(time.Time) error      { return nil }
func (recording) SetReadDeadline(time.Time) error  { return nil }
func (recording) SetWriteDeadline(time.Time) error { return nil }

// inStripes is a peer that says its piece on two lanes, cut without regard to its frames.
func inStripes(said []byte) net.Conn {
	var lanes [2][]byte
	for number := uint64(0); len(said) > 0; number++ {
		text := min(1+int(said[0]), len(said))
		piece := min(int(said[text-1])%8, len(said)-text)
		lanes[number%2], _ = binary.Append(lanes[number%2], binary.BigEndian, []uint64{number, 0, uint64(text)<<32 | uint64(piece)})
		lanes[number%2], said = append(lanes[number%2], said[:text+piece]...), said[text+piece:]
	}
	return Striped(recording{said: bytes.NewReader(lanes[0])}, recording{said: bytes.NewReader(lanes[1])})
}

func file(name string) *wire.Entry {
	return &wire.Entry{Name: name, Meta: wire.Meta{Size: 4, Mode: 0o644}}
}

func folder(name string) *wire.Entry {
	return &wire.Entry{Kind: wire.Folder, Name: name, Meta: wire.Meta{Mode: 0o755}}
}

func link(name, target string) *wire.Entry {
	return &wire.Entry{Kind: wire.Link, Name: name, Target: target}
}

var (
	contents = &wire.Entry{Kind: wire.Contents}
	leave    = &wire.Entry{Kind: wire.Leave}
	end      = &wire.End{}
	goodbye  = &wire.Report{}
)

// yard returns a folder to write in, and a check that all around it is untouched.
func yard(t testing.TB) (inside string, untouched func()) {
	top := build(scratch(t), "inside/", "outside/secret")
	before := describe(top + "/outside")
	return top + "/inside", func() {
		t.Helper()
		if after := describe(top + "/outside"); len(after) != 1 || after["secret"] != before["secret"] || len(must(os.ReadDir(top))) != 2 {
			t.Fatalf("something was written outside: %s", listing(top))
		}
	}
}

func TestServerThatBreaksTheRules(t *testing.T) {
	begin := &wire.Begin{Meta: wire.Meta{Size: 3 * digest.Page}}
	page := func(offset int64) *wire.Data { return &wire.Data{Offset: offset, Length: digest.Page} }
	for name, c := range map[string]struct {
		said  []byte
		fails string
	}{
		"another name":       {frames(file(".bashrc"), "evil"), "not asked for"},
		"contents":           {frames(&wire.Entry{Kind: wire.Contents}, end), "not asked for"},
		"an excluded name":   {frames(folder("t"), end, file("x.o"), "evil"), "was excluded"},
		"dot dot":            {bytes.Replace(frames(folder("t"), end, folder("zz"), end), []byte("zz"), []byte(".."), 1), "one path component"},
		"a slash":            {bytes.Replace(frames(folder("t"), end, file("..z..")), []byte("z"), []byte("/"), 1), "one path component"},
		"leaving too often":  {frames(folder("t"), end, leave, end, leave, end), "leaving the destination"},
		"through a link":     {frames(link("t", "../outside"), end, folder("t"), end, file("secret"), "evil"), ""},
		"onto a link":        {frames(link("t", "../outside/secret"), end, file("t"), "evil"), "ended the transfer early"},
		"too deep":           {frames(append(slices.Repeat([]any{folder("t")}, wire.MaxDepth+1), slices.Repeat([]any{end}, wire.MaxDepth+1)...)...), "deep"},
		"an endless list":    {frames(slices.Repeat([]any{link("t", strings.Repeat("x", 4000))}, 1100)...), "too many entries"},
		"data for nothing":   {frames("evil"), "data for nothing"},
		"data twice":         {frames(file("t"), begin, page(0), page(0)), "out of place"},
		"data past the end":  {frames(file("t"), begin, page(3*digest.Page)), "out of place"},
		"a false resume":     {frames(file("t"), &wire.Begin{Meta: begin.Meta, Offset: digest.Page}), "does not fit"},
		"a false skip":       {frames(file("t"), &wire.End{Outcome: wire.Same}), "does not fit"},
		"corrupted data":     {bytes.Replace(frames(file("t"), "good", goodbye), []byte("good"), []byte("evil"), 1), "does not match"},
		"missing data":       {frames(file("t"), begin, &wire.End{Sum: digest.Sum{Lo: 1}}), "does not match"},
		"an early goodbye":   {frames(file("t"), goodbye), "before the end"},
		"a false spare":      {modern(file("t"), &wire.End{Outcome: wire.SureSame}), "does not fit"},
		"a later version":    {[]byte("BCFP\x03"), "version 3"},
		"escapes in a fault": {frames(&wire.Abort{Reason: "\x1b[2J\nforged\u202e"}), `\x1b[2J\nforged\u202e`},
		"escapes in a list":  {frames(&wire.Report{Failed: 1, Problems: []string{"\x1b]0;x\a"}}), `\x1b]0;x\a`},
	} {
		t.Run(name, func(t *testing.T) {
			inside, untouched := yard(t)
			options := Options{Recursive: true, Exclude: []string{"*.o"}}
			_, err := Download(t.Context(), recording{said: bytes.NewReader(c.said)}, []string{"t"}, inside, options)
			wantError(t, err, c.fails)
			untouched()
			if info, err := os.Lstat(inside + "/t"); err == nil && info.Mode().IsRegular() && name != "onto a link" {
				t.Error("a file that was never whole has its name")
			}
		})
	}
}

func TestLinkFromAnEarlierDownloadLeadsNowhere(t *testing.T) {
	inside, untouched := yard(t)
	download := func(dest string, script ...any) error {
		_, err := Download(t.Context(), recording{said: bytes.NewReader(frames(script...))}, []string{"t"}, dest, Options{Recursive: true})
		return err
	}
	wantError(t, download(inside+"/new", link("t", "../outside"), end, goodbye), "is a symbolic link")
	check(download(inside, link("t", "../outside/secret"), end, goodbye))
	check(download(inside+"/t", file("t"), "evil", goodbye))
	untouched()
}

func TestNoPathLeavesTheRoot(t *testing.T) {
	root, untouched := yard(t)
	outside := strings.TrimSuffix(root, "inside") + "outside"
	build(root, "up -> ../outside", "absolute -> "+outside, "leak -> ../outside/secret", "t/sub -> ../../outside")
	local := build(scratch(t), "secret", "t/sub/secret")
	for _, recursive := range []bool{false, true} {
		up := transfer{root: root, Options: Options{Recursive: recursive}}
		down := up
		down.download = true
		for _, path := range []string{"../outside/secret", "up/secret", "absolute/secret", "t/../../outside/secret", "/../outside/secret", "up/", "..", "up/*"} {
			_, err := up.run(local+"/secret", path)
			wantError(t, err, "outside the server's root")
			to := scratch(t)
			if _, err = down.run(path, to); err == nil || !strings.Contains(path, "..") && strings.Contains(err.Error(), outside) {
				t.Errorf("downloading %s: %v", path, err)
			}
			wantListing(t, to, "")
		}
	}
	to := scratch(t)
	_, err := transfer{root: root, download: true}.run("leak", outside+"/secret", to)
	wantError(t, err, "2 items")
	must(transfer{root: root, download: true, Options: Options{Recursive: true}}.run("", to))
	wantListing(t, to, "absolute leak t t/sub up")
	_, err = transfer{root: root, Options: Options{Recursive: true}}.run(local+"/t", "")
	wantError(t, err, "has the folder's name")
	// The user may mean the folder behind a link, so the link must not be replaced.
	for _, path := range []string{"up", "absolute", "leak"} {
		_, err = transfer{root: root}.run(local+"/secret", path)
		wantError(t, err, "outside the server's root")
		must(os.Readlink(root + "/" + path))
	}
	must(transfer{root: root}.run(put(local+"/leak", nil), ""))
	untouched()
}

func TestRights(t *testing.T) {
	root, local := build(scratch(t), "f"), build(scratch(t), "g")
	_, err := transfer{root: root, noWrite: true}.run(local+"/g", "")
	wantError(t, err, "may not write")
	_, err = transfer{root: root, download: true, noRead: true}.run("f", local)
	wantError(t, err, "may not read")
	wantListing(t, root, "f")
	wantListing(t, local, "g")

	// Whether a guess is skipped would tell a write-only key what a file holds.
	guess := put(local+"/f", []byte("f"))
	check(os.Chtimes(guess, time.Time{}, time.Unix(1, 0)))
	for _, skipped := range []int64{0, 1} {
		if got := must(transfer{root: root, noRead: true}.run(guess, "")); got.Skipped != skipped {
			t.Errorf("skipped %d, want %d", got.Skipped, skipped)
		}
	}
}

func FuzzServe(f *testing.F) {
	upload := &wire.Request{Upload: true, Recursive: true, Paths: []string{"new"}, Exclude: []string{"a/**/[b-c]*"}}
	f.Add(frames(upload, folder("t"), file("f"), link("l", "../../outside"), leave, end, "data", end, end, goodbye))
	f.Add(frames(upload, &wire.Entry{Kind: wire.Stream}, "data", goodbye))
	f.Add(frames(&wire.Request{Recursive: true, Paths: []string{"", "u*/"}}, &wire.Verdict{Action: wire.Check, Offset: 4096}, &wire.Drop{}, goodbye))
	option := func(name string, values ...string) any { return &wire.Option{Name: name, Values: values} }
	mirror := &wire.Request{Upload: true, Recursive: true, Paths: []string{""}}
	f.Add(modern(mirror, option("delete"), option("mkpath"), option("exclude", "+ f", "u*"), option(""), contents, end, leave, end, goodbye))
	f.Add(modern(&wire.Request{Paths: []string{""}}, option("files-from", "up/secret", "f"), option("copy-links"), option("shard", "0", "1"), option(""),
		&wire.Verdict{}, &wire.Mark{}, &wire.Verdict{}, &wire.Verdict{}, goodbye))
	f.Fuzz(func(t *testing.T, said []byte) {
		inside, untouched := yard(t)
		root := must(os.OpenRoot(build(inside, "f", "up -> ../outside")))
		defer root.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		for _, client := range []net.Conn{recording{said: bytes.NewReader(said)}, inStripes(said)} {
			summary, err := Serve(ctx, client, Access{Root: root, Read: true, Write: true, Delete: true})
			untouched()
			wantSafeTexts(t, summary, err)
		}
	})
}

func wantSafeTexts(t *testing.T, summary Summary, err error, more ...string) {
	t.Helper()
	texts := slices.Concat(summary.Paths, summary.Problems, summary.Notes, more)
	if err != nil {
		texts = append(texts, err.Error())
	}
	if text := strings.Join(texts, " "); printable(text) != text {
		t.Errorf("unsafe text: %q", text)
	}
	if (err == nil) != (summary.Cause == "") {
		t.Errorf("the cause of %v is %q", err, summary.Cause)
	}
}

// FuzzClient plays a server to each kind of client.
func FuzzClient(f *testing.F) {
	const (
		download = iota
		mirror
		toOutput
		upload
		list
		clients
	)
	f.Add(byte(download), frames(folder("t"), file("f"), link("l", "../../outside"), leave, end, "data", end, end, goodbye))
	f.Add(byte(mirror), modern(folder("t"), file("old"), leave, &wire.End{Outcome: wire.Same}, "data", end, &wire.Cause{Name: "x"}, goodbye))
	f.Add(byte(clients+download), frames(folder("t"), file("f"), leave, end, "data", end, goodbye))
	f.Add(byte(toOutput), frames(file("t"), "data", &wire.Report{Failed: 1, Problems: []string{"\a"}}))
	f.Add(byte(upload), modern(&wire.Placed{}, &wire.Verdict{}, &wire.Mark{}, &wire.Verdict{Action: wire.Compare}, &wire.Drop{}, &wire.Gone{Path: "\n"}, goodbye))
	f.Add(byte(list), modern(contents, folder("\x1b"), link("l", "\n"), leave, leave, goodbye))
	f.Fuzz(func(t *testing.T, client byte, said []byte) {
		inside, untouched := yard(t)
		build(inside, "other", "t/old", "t/up -> ../../outside")
		before := describe(inside)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var names []string
		show := func(name string) { names = append(names, name) }
		options := Options{Recursive: true, Exclude: []string{"*.o", "**/x"}, Sent: show, Deleted: show}
		var server net.Conn = recording{said: bytes.NewReader(said)}
		if client/clients%2 == 1 {
			server = inStripes(said)
		}
		var summary Summary
		var err error
		switch client %= clients; client {
		case upload:
			options.Delete = true
			summary, err = Upload(ctx, server, []string{inside + "/t"}, "", options)
		case list:
			summary, err = List(ctx, server, "", options, func(l Listed) { show(l.Path + l.Target) })
		case toOutput:
			options.Output = io.Discard
			fallthrough
		default:
			options.Delete = client == mirror
			summary, err = Download(ctx, server, []string{"t"}, inside, options)
		}
		untouched()
		wantSafeTexts(t, summary, err, names...)
		if client >= toOutput && !maps.Equal(before, describe(inside)) {
			t.Errorf("a client that stores nothing changed its files: %s", listing(inside))
		}
		for _, entry := range must(os.ReadDir(inside)) {
			if name := entry.Name(); name != "t" && !disk.Reserved(name) && describe(inside + "/" + name)["."] != before[name] {
				t.Errorf("%q was not asked for", name)
			}
		}
	})
}
