package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Op is what a task asks for.
type Op string

// The things that a mover does.
const (
	// Copy the object from From to Node, verify it and make it durable. Node
	// may have it already: that is how placer confirms a copy.
	Copy Op = "copy"
	// Drop the object from Node. It is no failure if it is not there.
	Drop Op = "drop"
)

// Task is one thing to do to one object. A task can arrive more than once.
type Task struct {
	Op             Op
	Namespace, Key string
	Size           uint64
	// Position orders the tasks and the generations of one key; see [MoverOptions].Ordered.
	Position       uint64
	Node, NodeAddr string
	From, FromAddr string
}

// ErrSourceMissing is a mover's answer when the source of a copy is reachable
// and certainly does not have the object. The source stops being a holder.
var ErrSourceMissing = errors.New("the source does not have the object")

// Mover moves bytes between the nodes of the user's own store.
type Mover interface {
	// Move does a batch of tasks, in any order, and returns an error or nil for
	// each. A task with an error, or beyond the end of the answer, is tried
	// again later, and the error shows in "placerctl rebalance status". No
	// work on the tasks may go on after it returns.
	Move(ctx context.Context, tasks []Task) []error
}

// MoverOptions changes what [Client.RunMover] asks for.
type MoverOptions struct {
	// Node keeps only tasks that copy to or drop from that node.
	Node string
	// BatchSize is the most tasks in one batch; 0 means 1,024.
	BatchSize int
	// Ordered declares that the store ignores an upload or a task whose position is
	// below the highest that it has seen for the key. Without it, a key stays away
	// from a node for as long as a task there may still be running.
	Ordered bool
	// OnOutage, if set, is told each time the cluster cannot be reached.
	OnOutage func(error)
}

// RunMover feeds tasks to m until ctx ends, and then returns ctx's error. It
// outlasts outages, and returns early only if the options or credentials are refused.
func (c *Client) RunMover(ctx context.Context, m Mover, opts MoverOptions) error {
	if opts.BatchSize < 0 {
		return invalid("the batch size may not be negative")
	}
	id, resumed := rand.Uint64(), false
	connect := func() (struct{}, error) {
		err := c.feed(ctx, m, &placerv1.MoveRequest{
			Node: opts.Node, MaxTasks: uint32(min(opts.BatchSize, callKeys)), Ordered: opts.Ordered, MoverId: id, Resumed: resumed,
		})
		resumed = true
		switch {
		case errors.Is(err, ErrInvalid), errors.Is(err, ErrDenied):
			err = backoff.Permanent(err)
		case ctx.Err() != nil:
			err = backoff.Permanent(ctx.Err())
		case opts.OnOutage != nil:
			opts.OnOutage(err)
		}
		return struct{}{}, err
	}
	_, err := backoff.Retry(ctx, connect, backoff.WithBackOff(backoff.NewConstantBackOff(longestPause)), backoff.WithMaxElapsedTime(0))
	return cmp.Or(ctx.Err(), err)
}

// feed runs one stream until it fails or ctx ends.
func (c *Client) feed(ctx context.Context, m Mover, request *placerv1.MoveRequest) error {
	// The stream outlives ctx a little, so that finished work is still reported.
	streamCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(3*time.Second, cancel) })()

	batches, err := c.rebalance.Move(streamCtx)
	if err != nil {
		return err
	}
	for {
		request.Last = ctx.Err() != nil
		if err := batches.Send(request); err != nil && !errors.Is(err, io.EOF) { // on EOF, Recv has the cause
			return err
		}
		batch, err := batches.Recv()
		if err != nil || request.Last {
			return err
		}
		request.Results = nil
		if len(batch.GetTasks()) > 0 && ctx.Err() == nil {
			request.Results = taskResults(batch.GetTasks(), m.Move(ctx, each.Map(batch.GetTasks(), task)))
		}
	}
}

func task(t *placerv1.Task) Task {
	ops := map[placerv1.Op]Op{placerv1.Op_OP_COPY: Copy, placerv1.Op_OP_DROP: Drop}
	return Task{
		Op: ops[t.GetOp()], Namespace: t.GetNamespace(), Key: t.GetKey(), Size: t.GetSize(), Position: t.GetPosition(),
		Node: t.GetNode(), NodeAddr: t.GetNodeAddr(), From: t.GetFrom(), FromAddr: t.GetFromAddr(),
	}
}

func taskResults(tasks []*placerv1.Task, errs []error) []*placerv1.TaskResult {
	const longestCause = 200
	results := make([]*placerv1.TaskResult, min(len(tasks), len(errs)))
	for i := range results {
		results[i] = &placerv1.TaskResult{Id: tasks[i].GetId(), Result: placerv1.Result_RESULT_OK}
		if errors.Is(errs[i], ErrSourceMissing) {
			results[i].Result = placerv1.Result_RESULT_SOURCE_MISSING
		} else if errs[i] != nil {
			cause := []rune(errs[i].Error()) // also mends invalid UTF-8, which gRPC would refuse
			results[i].Result, results[i].Cause = placerv1.Result_RESULT_RETRY, string(cause[:min(len(cause), longestCause)])
		}
	}
	return results
}
