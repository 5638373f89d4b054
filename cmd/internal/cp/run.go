package cp

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/transport/bulk"
)

const (
	firstPause   = 250 * time.Millisecond
	longestPause = 8 * time.Second
)

// A run is one cp: a single attempt or, with --retry, several.
type run struct {
	app      *cli.App
	job      *copyJob
	manifest *manifest

	attempts  int
	sessions  int       // of the latest attempt
	shortfall string    // why those were fewer than asked for
	began     time.Time // zero until a session has opened
	total     bulk.Summary
	transfer  cli.TransferResult
	furthest  int64 // bytes done, in the attempt that got furthest

	names, deleted []string
}

func runCopy(ctx context.Context, a *cli.App, job *copyJob) (err error) {
	r := &run{app: a, job: job}
	if job.manifest != "" && !job.DryRun {
		if r.manifest, err = openManifest(a, job.manifest); err != nil {
			return err
		}
		defer r.manifest.waiting.Close()
		job.Summed = r.manifest.add
	}
	if err = openStreams(a, job); err == nil {
		err = r.persist(ctx)
	}
	if err == nil && r.manifest != nil {
		err = r.manifest.save()
	}
	if !r.began.IsZero() {
		err = cmp.Or(err, r.report(ctx, err))
	}
	if err != nil {
		a.SetCause(cmp.Or(r.total.Cause, "other"))
	}
	return err
}

// persist repeats attempts until one succeeds or fails for good, or until none has made
// progress for as long as --retry allows.
func (r *run) persist(ctx context.Context) error {
	var giveUp time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		before := r.furthest
		err := r.attempt(ctx)
		if r.total.Cause == causeCleared { // --delete has made room for what changed its type
			err = r.attempt(ctx)
		}
		if giveUp.IsZero() || r.furthest > before {
			giveUp, pause = time.Now().Add(r.job.retry), firstPause
		}
		left := time.Until(giveUp)
		if err == nil || !mayPass(r.total.Cause) || left <= 0 || r.job.streams() && !r.began.IsZero() {
			return err
		}
		r.app.Notef("byteclock: %v; retrying for up to %s", err, left.Round(time.Second))
		select {
		case <-time.After(min(pause/2+rand.N(pause/2), left)): // so that many clients do not return at once
		case <-ctx.Done():
			r.total.Cause = connectCause(ctx, err)
			return err
		}
	}
}

func (r *run) attempt(ctx context.Context) error {
	r.attempts++
	job := r.job
	if r.manifest != nil {
		if err := r.manifest.restart(); err != nil {
			r.total.Cause = ""
			return err
		}
	}
	l, err := dial(ctx, r.app, job.host, job.parallel)
	if err != nil {
		r.total.Cause = connectCause(ctx, err)
		return err
	}
	defer l.client.Close()
	if r.sessions, r.shortfall = len(l.conns), ""; l.shortfall != nil {
		r.shortfall = fmt.Sprintf("using %s, not %d: %v", cli.Counted(r.sessions, "session"), job.parallel, l.shortfall)
		r.app.Notef("byteclock: %s", r.shortfall)
	}
	r.began = cmp.Or(r.began, time.Now())
	display := newCopyDisplay(r.app, job)
	meter := cli.StartMeter(l.client, l.conns, !job.upload, display.interval)
	transfer := bulk.Download
	if job.upload {
		transfer = bulk.Upload
	}
	summary, err := transfer(ctx, l.stream(), job.sources, job.dest, job.Options)
	summary.Elapsed = time.Since(r.began)
	display.finish()
	r.add(summary, meter.Finish(l.hangUp), display)
	return err
}

// add counts an attempt. Each attempt visits every file, so the latest one's problems and
// notes replace the earlier ones.
func (r *run) add(s bulk.Summary, transfer cli.TransferResult, display *copyDisplay) {
	earlier := r.total
	s.Skipped = max(s.Skipped-earlier.Files, 0)
	s.Files, s.Folders, s.Links, s.Deleted = s.Files+earlier.Files, s.Folders+earlier.Folders, s.Links+earlier.Links, s.Deleted+earlier.Deleted
	s.Bytes += earlier.Bytes
	transfer.PacketsSent += r.transfer.PacketsSent
	transfer.PacketsLost += r.transfer.PacketsLost
	r.total, r.transfer, r.furthest = s, transfer, max(r.furthest, int64(display.state().Done))
	r.names, r.deleted = append(r.names, display.names...), append(r.deleted, display.deleted...)
}

// tell prints the notes and the problems. It leaves out a lone problem that the error already
// states.
func tell(a *cli.App, s bulk.Summary, failure error) {
	for _, note := range s.Notes {
		a.Notef("byteclock: %s", note)
	}
	if len(s.Problems) > 1 || len(s.Problems) == 1 && !strings.Contains(fmt.Sprint(failure), s.Problems[0]) {
		for _, problem := range s.Problems {
			a.Notef("byteclock: %s", problem)
		}
	}
}

func (r *run) report(ctx context.Context, failure error) error {
	a, s := r.app, r.total
	tell(a, s, failure)
	if cut := ctx.Err() != nil || s.Failed == 0 && s.Cause != ""; failure != nil && cut && s.Bytes > 0 && !r.job.streams() {
		a.Hint = "Run the same command again to resume."
	}
	result := newCopyResult(r.job, s, r.transfer)
	result.Names, result.DeletedNames = r.names[:min(len(r.names), maxJSONNames)], r.deleted[:min(len(r.deleted), maxJSONNames)]
	result.Attempts, result.Sessions, result.complete = r.attempts, r.sessions, s.Cause == ""
	if r.shortfall != "" {
		result.Notes = append(result.Notes, r.shortfall)
	}
	return a.Print(result)
}
