package cp

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/report"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/bulk"
)

// copyResult counts in Bytes only what files held and this run sent.
type copyResult struct {
	cli.TransferResult
	Files        int64       `json:"files"`
	BytesResumed units.Bytes `json:"bytes_resumed"`
	FilesSkipped int64       `json:"files_skipped"`
	BytesSkipped units.Bytes `json:"bytes_skipped"`
	Folders      int64       `json:"folders"`
	Links        int64       `json:"links"`
	Deleted      int64       `json:"deleted"`
	Failed       int64       `json:"failed"`
	Attempts     int         `json:"attempts"`
	Sessions     int         `json:"sessions"`
	LimitedBy    string      `json:"limited_by"`
	DryRun       bool        `json:"dry_run"`
	Problems     []string    `json:"problems"`
	Notes        []string    `json:"notes"`
	Names        []string    `json:"names,omitempty"`
	DeletedNames []string    `json:"deleted_names,omitempty"`

	job      *copyJob
	limit    string
	complete bool
}

func newCopyResult(job *copyJob, s bulk.Summary, transfer cli.TransferResult) copyResult {
	r := copyResult{
		TransferResult: transfer, job: job, DryRun: job.DryRun, Problems: s.Problems, Notes: s.Notes,
		Files: s.Files, FilesSkipped: s.Skipped, Folders: s.Folders, Links: s.Links, Deleted: s.Deleted, Failed: s.Failed,
		BytesResumed: units.Bytes(s.BytesResumed), BytesSkipped: units.Bytes(s.BytesSkipped),
	}
	r.Bytes, r.Seconds, r.Goodput = units.Bytes(s.Bytes), s.Elapsed.Seconds(), 0
	if !job.DryRun {
		r.Goodput = units.RateOf(r.Bytes, s.Elapsed)
	}
	r.LimitedBy, r.limit = limitOf(s, transfer.Sending)
	if transfer.IO == "ssh" && r.LimitedBy == "cpu" { // waiting for ssh's pipe looks the same as a sender short of CPU
		r.LimitedBy, r.limit = "path", "ssh, or the path under it"
	}
	return r
}

// limitOf names what held a transfer back, for scripts and for people. The
// transport knows when it was starved or stalled; the ends know why.
func limitOf(s bulk.Summary, sending transport.Sending) (name, words string) {
	hosts := sending.HostTime + sending.AppTime + sending.ReceiverTime
	network := max(sending.PathTime, sending.CapTime)
	mostly := func(d time.Duration) bool { return d > s.Elapsed/2 }
	switch {
	case mostly(s.Receiver.Disk) && s.Receiver.Disk >= s.Sender.Disk:
		return "disk", "the receiver's disk"
	case mostly(s.Sender.Disk):
		return "disk", "the sender's disk"
	case sending.HostTime > network && sending.HostTime > hosts/2:
		return "cpu", "the sender's CPU"
	case hosts > network && mostly(s.Receiver.CPU) && sending.ReceiverTime > sending.AppTime:
		return "cpu", "the receiver's CPU"
	case hosts > network && mostly(s.Sender.CPU):
		return "cpu", "the sender's CPU"
	case hosts > network && s.Receiver.Disk > network:
		return "disk", "the receiver's disk"
	case sending.CapTime > sending.PathTime:
		return "path", "a rate cap on the path"
	}
	return "path", "the path"
}

func (r copyResult) headline() string {
	switch {
	case r.DryRun:
		return fmt.Sprintf("Would copy %s, %s.", cli.Counted(r.Files, "file"), r.Bytes)
	case !r.complete:
		return fmt.Sprintf("Incomplete: %s sent in %.2f s, %s confirmed.", r.Bytes, r.Seconds, cli.Counted(r.Files, "file"))
	case r.Files == 0 && r.FilesSkipped > 0:
		return fmt.Sprintf("No file needed copying; checked in %.2f s.", r.Seconds)
	}
	return fmt.Sprintf("Copied and verified %s, %s in %.2f s: %s goodput, limited by %s.", cli.Counted(r.Files, "file"), r.Bytes, r.Seconds, r.Goodput, r.limit)
}

// extras are the counts that are worth a line only if they are not zero.
func (r copyResult) extras() (facts []report.Fact) {
	skipped, deleted := cli.Counted(r.FilesSkipped, "identical file"), cli.Counted(r.Deleted, "name")
	if r.job.CompareTime || r.job.Update || r.job.IgnoreExisting {
		skipped = cli.Counted(r.FilesSkipped, "file")
	}
	if r.DryRun {
		deleted += " would be"
	}
	for _, fact := range []struct {
		count       int64
		name, value string
	}{
		{int64(r.BytesResumed), "resumed", fmt.Sprint(r.BytesResumed, " had arrived before")},
		{r.FilesSkipped, "skipped", fmt.Sprint(skipped, ", ", r.BytesSkipped)},
		{r.Folders + r.Links, "also", cli.Counted(r.Folders, "folder") + " and " + cli.Counted(r.Links, "link")},
		{r.Deleted, "deleted", deleted},
		{int64(r.Attempts - 1), "retried", cli.Counted(r.Attempts-1, "time")},
		{int64(r.Sessions - 1), "striped", "over " + cli.Counted(r.Sessions, "session")},
		{r.Failed, "failed", strconv.FormatInt(r.Failed, 10)},
	} {
		if fact.count > 0 {
			facts = append(facts, report.Fact{Name: fact.name, Value: fact.value})
		}
	}
	return facts
}

func (r copyResult) Text(w io.Writer) {
	if r.job.quiet || !r.complete && r.Bytes == 0 && r.Files+r.FilesSkipped == 0 {
		return
	}
	fmt.Fprintln(w, r.headline())
	for _, fact := range r.extras() {
		fmt.Fprintf(w, "  %-8s %s\n", fact.Name, fact.Value)
	}
	if !r.DryRun && r.complete && r.Bytes > 0 {
		r.Details(w)
	}
}

func (r copyResult) Page() report.Page {
	page := r.BasePage()
	page.Title, page.Lead = "Copy from "+r.job.host, r.headline()
	if r.job.upload {
		page.Title = "Copy to " + r.job.host
	}
	page.Figures = append([]report.Fact{{Name: "Files", Value: strconv.FormatInt(r.Files, 10)}, {Name: "Sent", Value: r.Bytes.String()}}, page.Figures...)
	page.Notes = append(append(page.Notes, r.Problems...), r.Notes...)
	for _, fact := range r.extras() {
		page.Notes = append(page.Notes, strings.ToUpper(fact.Name[:1])+fact.Name[1:]+": "+fact.Value+".")
	}
	page.Settings = append(page.Settings,
		report.Fact{Name: "Sources", Value: report.Clean(strings.Join(r.job.sources[:min(len(r.job.sources), 20)], " "))},
		report.Fact{Name: "Destination", Value: report.Clean(r.job.dest)})
	return page
}
