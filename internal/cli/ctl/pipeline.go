package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
)

// listJob is a command that gives an answer of type A for each key. It runs as
// three stages, which read, call and print. Calls that share a key go one
// after another, so the first mention of a key wins.
type listJob[A any] struct {
	need keylist.Columns
	// readOnly says that lines are answered, not applied.
	readOnly bool
	// overlap lets a file's next call start before the last has ended, which
	// keeps the nodes busy. The calls must be safe to repeat.
	overlap bool
	// anyNamespace lets each line name its own namespace.
	anyNamespace bool
	// passOver names the statuses of lines to leave out.
	passOver []string
	// externalOnly leaves out the lines of managed objects.
	externalOnly bool
	// check, if set, may refuse a line as bad input. An error that is not a
	// *keylist.LineError is the cluster's.
	check func(context.Context, *keylist.Entry) error
	// call may return fewer answers than entries only beside an error.
	call    func(ctx context.Context, namespace string, entries []keylist.Entry) ([]A, error)
	columns []string
	// print adds an answer's row, unless the key was refused.
	print func(r *rows, namespace string, entry *keylist.Entry, answer *A) verdict
}

// verdict is what one answer means for the run. The zero verdict is success.
type verdict struct {
	// refused says that nothing was recorded, and that the call's error says why.
	refused bool
	// failure is a status that makes the exit code 1, and reason may explain it.
	failure, reason string
}

// answered is one call, or with no entries, the end of the list.
type answered[A any] struct {
	namespace string
	entries   []keylist.Entry
	answers   []A
	offset    int64
	err       error
}

// listReport is what the print stage has seen.
type listReport struct {
	applied, lastLine int
	// resumeLine is the first line that was sent and not applied.
	resumeLine   int
	failures     tally
	firstFailure string
}

func (job listJob[A]) run(ctx context.Context, s *session, keys keyOptions) error {
	in, err := s.openInput(keys, job.need)
	if err != nil {
		return err
	}
	defer func() { _ = in.close() }() // it was only read
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	if in.size > 0 && (!job.readOnly || job.need&keylist.Strict != 0) {
		if err := job.checkFile(ctx, s, in); err != nil {
			return err
		}
	}
	calls := make(chan answered[A], 1)
	var passed tally
	go func() {
		defer close(calls)
		calls <- job.callAll(ctx, s, in, calls, &passed)
	}()

	var report listReport
	var printErr error
	out, bar := s.newRows(job.columns...), s.newListProgress(in.size)
	for call := range calls {
		if printErr != nil {
			continue // the call stage is ending
		}
		job.printAll(out, call, &report)
		err, printErr = call.err, out.flush()
		if printErr != nil {
			cancel()
		}
		bar.show(report.applied, call.offset)
	}
	bar.clear()

	if printErr != nil {
		return printErr
	}
	if passed.total > 0 {
		s.notef("passed over %s: %v", count(passed.total, "line"), &passed)
	}
	return report.conclude(s, in, job.readOnly, job.need&keylist.Strict != 0, err)
}

// checkFile reads a regular file through and rewinds it, so that a list with a bad line changes nothing.
func (job listJob[A]) checkFile(ctx context.Context, s *session, in *input) error {
	start := in.offset()
	for list := in.startReading(ctx, job.need); ; {
		_, err := job.filterBatch(ctx, s, in, list.next(ctx), new(tally))
		switch {
		case errors.Is(err, io.EOF):
			_, err = in.reader.(io.Seeker).Seek(start, io.SeekStart)
			return err
		case err != nil:
			return fmt.Errorf("nothing was changed: %w", err)
		}
	}
}

// filterBatch returns the entries to send, and the error that ends the list after them, if any.
func (job listJob[A]) filterBatch(ctx context.Context, s *session, in *input, batch listPart, passed *tally) ([]keylist.Entry, error) {
	entries, err := job.filter(ctx, s, batch.entries, passed)
	if errors.As(err, new(*keylist.LineError)) {
		err = in.fault(err)
	}
	err = cmp.Or(err, batch.err)
	if bad, isBadLine := errors.AsType[*keylist.LineError](err); isBadLine {
		// A bad line in another tool's listing puts the lines that came with it in doubt.
		entries = slices.DeleteFunc(entries, func(e keylist.Entry) bool { return e.Line >= bad.Line || job.need&keylist.Strict != 0 })
	}
	return entries, err
}

// callAll is the call stage. It sends the calls that succeed, and returns how the list ended.
func (job listJob[A]) callAll(ctx context.Context, s *session, in *input, calls chan<- answered[A], passed *tally) answered[A] {
	// A pipe's answers must not wait for its next lines.
	overlap := job.overlap && in.size > 0
	var running *runningCall[A]
	var failed answered[A]
	// finish waits for the running call, and puts next in its place.
	finish := func(next *runningCall[A]) (ok bool) {
		last := running
		running = next
		if last == nil {
			return true
		}
		call := <-last.done
		if call.err != nil {
			failed = call
			return false
		}
		calls <- call
		return true
	}
	for list := in.startReading(ctx, job.need); ; {
		batch := list.next(ctx)
		entries, err := job.filterBatch(ctx, s, in, batch, passed)
		for len(entries) > 0 {
			n := 1
			for n < len(entries) && entries[n].Namespace == entries[0].Namespace {
				n++
			}
			call := answered[A]{namespace: entries[0].Namespace, entries: entries[:n], offset: batch.offset}
			var keys keySet
			if overlap {
				keys = keySetOf(call.entries)
			}
			if running != nil && running.keys.overlaps(keys) && !finish(nil) {
				return failed
			}
			if !finish(job.start(ctx, call, keys)) || !overlap && !finish(nil) {
				return failed
			}
			entries = entries[n:]
		}
		switch {
		case err != nil && !finish(nil):
			return failed
		case errors.Is(err, io.EOF):
			return answered[A]{offset: batch.offset}
		case err != nil:
			return answered[A]{offset: batch.offset, err: err}
		}
	}
}

// filter keeps, in place, the entries to send, and gives each its namespace. It
// stops at the first bad one.
func (job listJob[A]) filter(ctx context.Context, s *session, entries []keylist.Entry, passed *tally) ([]keylist.Entry, error) {
	kept := 0
	for i := range entries {
		entry := &entries[i]
		if err := s.settleNamespace(entry, job.anyNamespace); err != nil {
			return entries[:kept], err
		}
		if slices.Contains(job.passOver, entry.Status) {
			passed.add(entry.Status)
			continue
		}
		if entry.Folder {
			passed.add("folder")
			continue
		}
		if job.externalOnly && entry.Managed {
			passed.add("managed")
			continue
		}
		if job.check != nil {
			if err := job.check(ctx, entry); err != nil {
				return entries[:kept], err
			}
		}
		if kept != i {
			entries[kept] = *entry
		}
		kept++
	}
	return entries[:kept], nil
}

// settleNamespace keeps a list from acting on the same keys in another namespace.
func (s *session) settleNamespace(entry *keylist.Entry, anyNamespace bool) error {
	switch {
	case entry.Namespace == "" || entry.Namespace == s.namespace || anyNamespace && s.namespaceGiven:
		entry.Namespace = s.namespace
	case !anyNamespace:
		return badLine(entry, "the key is from namespace %s, but the command runs in %q; choose with -n", excerpt(entry.Namespace), s.namespace)
	}
	return nil
}

func badLine(entry *keylist.Entry, format string, args ...any) error {
	return &keylist.LineError{Line: entry.Line, Cause: fmt.Errorf(format, args...)}
}

func (job listJob[A]) printAll(out *rows, call answered[A], report *listReport) {
	for i := range call.entries {
		entry, v := &call.entries[i], verdict{refused: true}
		if i < len(call.answers) {
			v = job.print(out, call.namespace, entry, &call.answers[i])
		}
		if v.refused {
			report.resumeLine = cmp.Or(report.resumeLine, entry.Line)
			continue
		}
		report.applied++
		report.lastLine = entry.Line
		if v.failure != "" {
			report.fail(entry, v)
		}
	}
}

func (r *listReport) fail(entry *keylist.Entry, v verdict) {
	r.failures.add(v.failure)
	if r.failures.total > 1 {
		return
	}
	r.firstFailure = fmt.Sprintf("key %s: %s", excerpt(entry.Key), v.failure)
	if entry.Line > 0 {
		r.firstFailure = fmt.Sprintf("line %d, %s", entry.Line, r.firstFailure)
	}
	if v.reason != "" {
		r.firstFailure += ": " + v.reason
	}
}

// conclude turns the error that ended the list, if any, into the run's.
func (r *listReport) conclude(s *session, in *input, readOnly, strict bool, err error) error {
	var failed error
	if r.failures.total == 1 {
		failed = errors.New(r.firstFailure)
	} else if r.failures.total > 1 {
		failed = fmt.Errorf("%v of %s; the first is %s", &r.failures, count(r.applied, "key"), r.firstFailure)
	}
	if err == nil {
		return failed
	}
	if failed != nil {
		s.notef("%v", failed)
	}
	if in.name == "" {
		return err
	}
	done := count(r.applied, "line") + " applied"
	if readOnly {
		done = count(r.applied, "line") + " answered"
	}
	if exit.Code(err) == exit.Usage && r.resumeLine == 0 && (!strict || r.applied == 0) {
		return fmt.Errorf("%w; %s before it", err, done)
	}
	return fmt.Errorf("%w; %s, resume from line %d of %s", err, done, cmp.Or(r.resumeLine, r.lastLine+1), in.name)
}

var outcomeColumns = []string{"key", "status"}

// printOutcome is the print function of commands that answer with a status alone.
func printOutcome(r *rows, _ string, _ *keylist.Entry, o *client.Outcome) verdict {
	if o.Status == client.Refused {
		return verdict{refused: true}
	}
	r.key(o.Key)
	r.name(string(o.Status))
	r.end()
	switch o.Status {
	case client.Stale:
		return verdict{failure: string(o.Status), reason: cmp.Or(o.Reason, "reserve it again, and upload to the holders named then")}
	case client.Missing, client.Conflict:
		return verdict{failure: string(o.Status), reason: o.Reason}
	default:
		return verdict{}
	}
}
