package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/fencing"
)

const (
	firstPause   = 20 * time.Millisecond
	longestPause = 500 * time.Millisecond
)

// attempt sends a call to one node. After an error, repeatable says whether the
// call may be sent again. A [backoff.Permanent] error is not the node's, and ends the call as it is.
type attempt func(ctx context.Context, n *node) (repeatable bool, err error)

// call is all the attempts at one request. Its run method is the client's retry loop.
type call struct {
	conn      *failover
	namespace string
	// budget is the time for all attempts, and attemptLimit for each.
	budget, attemptLimit time.Duration
	// giveUp is when the budget ends. If it is zero, the budget starts when a node fails.
	giveUp time.Time
	pauses backoff.ExponentialBackOff
	// failures has the latest failure of each node, by its index.
	failures []*failure
	// voidWith is a fencing token above those of all unanswered attempts, or 0 if there are none.
	voidWith uint64
}

func (f *failover) newCall(ctx context.Context, namespace string) *call {
	budget := f.timeout
	if deadline, bounded := ctx.Deadline(); bounded {
		budget = min(budget, time.Until(deadline))
	}
	return &call{
		conn: f, namespace: namespace, budget: budget, attemptLimit: budget, giveUp: time.Now().Add(budget),
		pauses: backoff.ExponentialBackOff{InitialInterval: firstPause, MaxInterval: longestPause, Multiplier: 2, RandomizationFactor: 0.2},
	}
}

// newUnaryCall gives each attempt half of the time, so that a node that hangs leaves time to ask another.
func (f *failover) newUnaryCall(ctx context.Context, namespace string) *call {
	c := f.newCall(ctx, namespace)
	if len(f.nodes) > 1 {
		c.attemptLimit /= 2
	}
	return c
}

// run tries the nodes in turn, with a pause after each round, until an attempt
// succeeds, one fails for good, or the time is up. A write succeeds only once
// its unanswered attempts can no longer take effect.
func (c *call) run(ctx context.Context, try attempt) error {
	round := func() (struct{}, error) { return struct{}{}, c.round(ctx, try) }
	_, err := backoff.Retry(ctx, round, backoff.WithBackOff(c), backoff.WithMaxElapsedTime(0))
	switch {
	case err == nil:
		return c.voidUnanswered(ctx)
	case errors.Is(err, errEveryNodeFailed), err == context.Cause(ctx): //nolint:errorlint // Retry returns that very error if ctx ends between rounds
		err = c.summary(ctx)
	}
	if failed, is := errors.AsType[*failure](err); is && errors.Is(failed, ErrUnavailable) && expired(ctx) {
		failed.pastDeadline = true
	}
	return err
}

// errEveryNodeFailed stands for the failures that a call has collected.
var errEveryNodeFailed = errors.New("every node failed")

// round tries each node once. Its error is permanent unless another round could help.
func (c *call) round(ctx context.Context, try attempt) error {
	if err := c.conn.findCluster(ctx, c.timeForAttempt()); err != nil {
		return backoff.Permanent(err)
	}
	nodes, first, transient := c.conn.nodes, int(c.conn.current.Load()), false
	for step := range nodes {
		if c.failures != nil && c.timeLeft() <= 0 {
			return backoff.Permanent(errEveryNodeFailed)
		}
		i := (first + step) % len(nodes)
		attemptCtx, cancel := context.WithTimeout(ctx, c.timeForAttempt())
		began := time.Now()
		repeatable, err := try(attemptCtx, nodes[i])
		cancel()
		if err == nil && time.Since(began) > slowAttempt {
			c.conn.leaveIfSick(i)
		}
		if _, permanent := errors.AsType[*backoff.PermanentError](err); err == nil || permanent {
			return err
		}
		if current, stale := fencing.Current(err); stale && repeatable {
			c.conn.token.raise(current)
			return backoff.RetryAfter(0) // the node is fine, and only wants a newer token
		}
		c.noteUnanswered(err)
		failed := c.conn.noteFailure(nodes[i], err)
		if !failed.worthFailover() {
			return backoff.Permanent(failed)
		}
		if !repeatable {
			failed.message += "; the call may or may not have been applied, so it was not repeated"
			return backoff.Permanent(failed)
		}
		c.remember(i, failed)
		transient = transient || failed.transient()
	}
	if !transient || slices.ContainsFunc(c.failures, isDataLoss) {
		return backoff.Permanent(errEveryNodeFailed)
	}
	return errEveryNodeFailed
}

func (c *call) remember(node int, failed *failure) {
	if c.failures == nil {
		c.failures = make([]*failure, len(c.conn.nodes))
	}
	// Running out of time says less than whatever this node said before.
	if c.failures[node] == nil || failed.code != codes.DeadlineExceeded {
		c.failures[node] = failed
	}
	if c.giveUp.IsZero() {
		c.giveUp = time.Now().Add(c.budget)
	}
}

// summary is the error of a call that has run out of nodes or of time.
func (c *call) summary(ctx context.Context) error {
	failures := slices.DeleteFunc(c.failures, func(f *failure) bool { return f == nil })
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return ctx.Err()
	case len(failures) == 0:
		return &failure{code: codes.DeadlineExceeded, message: fmt.Sprintf("%v: %v", ErrUnavailable, ctx.Err())}
	}
	messages := each.Map(failures, (*failure).Error)
	telling := failures[max(0, slices.IndexFunc(failures, isDataLoss))]
	return &failure{code: telling.code, message: fmt.Sprintf("%v: %s", ErrUnavailable, strings.Join(messages, "; "))}
}

// isDataLoss is true of an answer that waiting for another node would not change.
func isDataLoss(f *failure) bool { return f != nil && f.code == codes.DataLoss }

func (c *call) timeLeft() time.Duration {
	if c.giveUp.IsZero() {
		return c.budget
	}
	return time.Until(c.giveUp)
}

func (c *call) timeForAttempt() time.Duration { return min(c.attemptLimit, c.timeLeft()) }

// NextBackOff implements [backoff.BackOff], with pauses that end when the budget does.
func (c *call) NextBackOff() time.Duration { return min(c.pauses.NextBackOff(), max(c.timeLeft(), 0)) }

// Reset implements [backoff.BackOff].
func (c *call) Reset() { c.pauses.Reset() }

// expired goes by the clock, as gRPC does, since ctx's timer may fire a little later.
func expired(ctx context.Context) bool {
	deadline, bounded := ctx.Deadline()
	return bounded && !time.Now().Before(deadline)
}
