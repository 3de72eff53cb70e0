package objects

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

// attachedBatch is small, since a crash keeps a whole batch's keys away from the node for pending-ttl.
const attachedBatch = 512

var (
	errSourceMissing = errors.New("the source does not have the object")
	errSourceDamaged = errors.New("its copy is damaged")
	errUnknownFile   = errors.New("the store has other bytes under that name, which the directory does not know")
)

// moveAttached does the external tasks whose target is this node. To the rebalancer it is a mover whose store
// ignores positions, so a key stays away from the node for as long as one of its requests may still arrive.
func (s *Service) moveAttached(ctx context.Context) {
	c := s.joined.Load()
	// The ID outlasts restarts, so that each run can answer for the tasks that the last one had in hand.
	id := max(record.MoverID(xxhash.Sum64String(s.Registry.Identity())), record.UnknownMover+1)
	feed := c.Rebalancer.NewFeed(rebalance.Mover{Filter: rebalance.Filter{Node: c.Home.Self, Attached: true}, ID: id})
	defer feed.Close()
	release := func() bool {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		_, err := c.Rebalancer.Release(ctx, id, rebalance.AllNamespaces)
		return err == nil
	}
	// Whatever goes wrong, the tasks come again, and "rebalance status" shows their failures.
	for reported := false; ctx.Err() == nil; {
		// An unreported task must count as failed first, or its second try would answer for both.
		reported = reported || release()
		var tasks []rebalance.Task
		if reported && s.member().Store.CheckedAt != 0 {
			tasks, _, _ = feed.Next(ctx, attachedBatch)
		}
		if len(tasks) == 0 {
			wait.Sleep(ctx, moverPause)
			continue
		}
		answers := s.doAttachedTasks(ctx, tasks)
		s.attachedSettling.Lock()
		longer, cancel := lingering(ctx) // a node that is stopping still reports what it has done
		reported = feed.Settle(longer, answers) == nil
		s.attachedSettling.Unlock()
		cancel()
	}
}

// attachedTask is a task, with the object if it is a copy.
type attachedTask struct {
	*rebalance.Answer
	object *Object
	err    error
	// lateWrite is set if a write from before this drop may still arrive.
	lateWrite bool
}

func (s *Service) doAttachedTasks(ctx context.Context, tasks []rebalance.Task) []rebalance.Answer {
	answers, all := make([]rebalance.Answer, len(tasks)), make([]*attachedTask, len(tasks))
	for i, t := range tasks {
		answers[i].Task, all[i] = t, &attachedTask{Answer: &answers[i]}
	}
	_ = byNamespace(all, func(t *attachedTask) placement.Namespace { return t.Namespace }, func(namespace placement.Namespace, some []*attachedTask) error {
		s.findObjects(ctx, namespace, some)
		return nil
	})
	// The marker must be there before and after, or the work may have been done on another store.
	before := cmp.Or(s.Attached.CheckMarker(ctx), s.checkNesting(ctx))
	_ = concurrently(len(all), requestsAtOnce, func(i int) error { // each task has its own answer
		if t := all[i]; cmp.Or(t.err, before, ctx.Err()) != nil {
			t.err = cmp.Or(t.err, before, ctx.Err())
		} else {
			t.err = s.doAttachedTask(ctx, t)
		}
		return nil
	})
	longer, cancel := lingering(ctx)
	defer cancel()
	after := s.Attached.CheckMarker(longer)
	for _, t := range all {
		err := cmp.Or(t.err, after)
		if t.Result = resultOf(t.Op, err, t.lateWrite); err != nil {
			t.Cause = status.Convert(rpc.Status(err)).Message()
		}
		if t.Result == rebalance.Occupied {
			s.Log.Warn("a copy cannot be made here", "namespace", t.Namespace, "key", t.Key, "cause", err)
		}
	}
	return answers
}

func resultOf(op record.Op, err error, lateWrite bool) rebalance.Result {
	switch {
	case err == nil && lateWrite:
		return rebalance.DoneWithLateWrite
	case err == nil:
		return rebalance.Done
	case errors.Is(err, errSourceMissing):
		return rebalance.SourceMissing
	case errors.Is(err, errUnknownFile), errors.Is(err, store.ErrBadName) && op == record.Copy:
		return rebalance.Occupied
	case lateWrite, errors.Is(err, store.ErrUnanswered):
		return rebalance.Retry
	default:
		return rebalance.FailedCleanly
	}
}

// findObjects gives each copy its object, whose only holder is the task's source.
func (s *Service) findObjects(ctx context.Context, namespace placement.Namespace, tasks []*attachedTask) {
	results, view, err := s.apply(ctx, locateRequest(namespace, each.Map(tasks, func(t *attachedTask) placement.Key { return taskName(t.Answer).Key })))
	for i, t := range tasks {
		switch {
		case t.Op == record.Drop:
		case err != nil:
			t.err = err
		case results[i].Status != directory.Stored || results[i].Size != t.Size:
			t.err = errOutdated
		default:
			results[i].Holders, results[i].Doubted = []placement.NodeID{t.From}, 0
			t.object, t.err = s.objectAt(taskName(t.Answer), results[i], view)
		}
	}
}

func (s *Service) doAttachedTask(ctx context.Context, t *attachedTask) error {
	turn, err := s.takeTurn(ctx, taskName(t.Answer))
	if t.Op == record.Drop && isNameError(err) {
		return nil // there can be no such file
	}
	if isNameError(err) {
		return fmt.Errorf("%w: %w", store.ErrBadName, err)
	}
	if err != nil {
		return err
	}
	defer turn.End()
	if t.Op != record.Drop {
		return s.copyToAttached(ctx, turn, t)
	}
	t.lateWrite, err = turn.Delete()
	return err
}

func (s *Service) copyToAttached(ctx context.Context, turn *attached.Turn, t *attachedTask) error {
	// A file that is in place counts already, or is one that the operator has yet to adopt.
	if t.Op == record.Confirm || s.member().Store.Unadopted {
		err := s.compareWithSource(ctx, t)
		_, differ := errors.AsType[differenceError](err)
		switch {
		case errors.Is(err, disk.ErrMissing):
		case !differ && !errors.Is(err, disk.ErrDamaged):
			return err // which is nil if the file has the object's bytes
		case t.Op == record.Copy && !turn.Interrupted():
			return errUnknownFile
		case t.Op == record.Confirm && differ:
			return err
		}
	}
	source := t.object.view.Member(t.From)
	ctx, cancel := s.whileAlive(ctx, source)
	defer cancel()
	next := s.readSource(ctx, source, t.object)
	first, err := next() // a source that fails at once need not disturb the store
	if err != nil {
		return err
	}
	var body io.Reader = &StreamReader{Rest: first, Next: next}
	if uint64(len(first)) == t.Size {
		body = bytes.NewReader(first)
	}
	if err = s.write(turn, t.object, body); errors.Is(err, disk.ErrMismatch) {
		_, _ = s.examineOn(ctx, source, t.object, true) // so that its copy is repaired, and the next try takes another
		return errorOn(source, errSourceDamaged)
	}
	return err
}

// differenceError means that two copies of an object without a checksum have other bytes.
type differenceError struct {
	other       string
	own, theirs []byte
}

func (e differenceError) Error() string {
	return fmt.Sprintf(`the two copies differ, and placer cannot tell which is right: this one's SHA-256 begins with %.8x, and that of %s's with %.8x; `+
		`give up the wrong one with "placerctl lost --node"`, e.own, e.other, e.theirs)
}

// compareWithSource fails unless this node's file has the object's bytes. If the object has no checksum, the source's file stands in for one.
func (s *Service) compareWithSource(ctx context.Context, t *attachedTask) error {
	o := t.object
	own, err := s.lookAt(ctx, o.Name, o.content(), true)
	// A copy that is reported as done also vouches for its source.
	if err != nil || o.SHA256() != nil && t.Op == record.Confirm {
		return err
	}
	return s.compareWith(ctx, o.view.Member(t.From), o, own)
}

// compareWith fails unless another node's copy has a SHA-256.
func (s *Service) compareWith(ctx context.Context, other *cluster.Member, o *Object, own []byte) error {
	theirs, err := s.examineOn(ctx, other, o, true)
	switch {
	case err != nil:
		return err
	case theirs.GetMissing():
		return errSourceMissing
	case len(theirs.GetSha256()) == 0:
		return errorOn(other, errSourceDamaged)
	case !bytes.Equal(own, theirs.GetSha256()):
		return differenceError{other.Name, own, theirs.GetSha256()}
	default:
		return nil
	}
}

// readSource is [Service.Stream] from one node, which the rebalancer has chosen by how far its copy is trusted.
func (s *Service) readSource(ctx context.Context, source *cluster.Member, o *Object) (next func() ([]byte, error)) {
	var offset uint64
	began := false // an empty object is read once too, to see that it is there
	return func() ([]byte, error) {
		if began && offset == o.Size {
			return nil, io.EOF
		}
		p := &rangeRead{Object: o, offset: offset, length: min(o.Size-offset, readBytes)}
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		results, err := s.readFrom(ctx, source, readRequest(source, []*rangeRead{p}))
		if err != nil {
			return nil, errorOn(source, causeOf(ctx, err))
		}
		if results[0].GetMissing() {
			return nil, errSourceMissing
		}
		if p.take(source, results[0]); !p.done {
			return nil, errors.New(p.failures[0])
		}
		began, offset = true, offset+p.length
		return p.data, nil
	}
}

// expireUnanswered ends the notes of writes that can no longer arrive. One that
// was overtaken by a drop may have left a file behind, so that drop is done again.
func (s *Service) expireUnanswered(ctx context.Context) error {
	view := s.Registry.View()
	for _, note := range s.Attached.Unanswered.Expired(view.Settings.PendingTTL, view.Releases) {
		// After a recovery, a file without a record may be an acknowledged object.
		if key, _ := placement.ParseKey(note.Key); note.Dropped && !s.member().Store.Unadopted {
			if err := s.discard(ctx, disk.Info{Name: disk.Name{Namespace: note.Namespace, Key: key}, Size: note.Size}); err != nil {
				return err
			}
		}
		waiting, cancel := context.WithTimeout(ctx, time.Second)
		turn, err := s.Attached.Take(waiting, note.Name)
		cancel()
		if err != nil {
			continue // a long write has the file, so the next round sees to it
		}
		err = turn.Forget(note)
		turn.End()
		if err != nil {
			return err
		}
	}
	return nil
}

// discard has an object's file dropped, unless it has none or the directory accounts for it.
func (s *Service) discard(ctx context.Context, info disk.Info) error {
	left, err := s.present(ctx, []disk.Info{info})
	if err != nil || len(left) == 0 || left[0].Size != info.Size {
		return err
	}
	if external, err := s.joined.Load().Home.External(ctx, info.Namespace); err != nil || !external {
		return err
	}
	_, err = s.applyToFiles(ctx, &directory.Request{Verb: directory.Discard}, left)
	return err
}
