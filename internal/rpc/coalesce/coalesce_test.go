package coalesce

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var errBad = errors.New("a negative item")

// rig's server doubles each item, and takes a millisecond for it unless one is 0, which hangs.
type rig struct {
	lanes Lanes[string, int, []int]
	sent  chan []int
}

type result struct {
	answers     []int
	err, failed error
}

func inRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{sent: make(chan []int, 100)}
		test(t, r)
		if synctest.Wait(); len(r.lanes.lanes) > 0 {
			t.Errorf("lanes are left: %v", r.lanes.lanes)
		}
	})
}

func (r *rig) send(ctx context.Context, items []int) (answers []int, err error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	r.sent <- items
	answered := time.After(time.Millisecond)
	if slices.Contains(items, 0) {
		answered = nil
	}
	select {
	case <-answered:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if slices.Min(items) < 0 {
		return nil, errBad
	}
	for _, item := range items {
		answers = append(answers, 2*item)
	}
	return answers, nil
}

// call returns once the call is under way or waiting.
func (r *rig) call(key string, limit time.Duration, items ...int) (<-chan result, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	done := make(chan result, 1)
	go func() {
		defer cancel()
		reply, err := r.lanes.Do(ctx, key, items, r.send)
		if err == nil {
			reply.Answer = reply.Answer[reply.First:][:len(items)]
		}
		done <- result{reply.Answer, err, reply.Failed}
	}()
	synctest.Wait()
	return done, cancel
}

func want(t *testing.T, done <-chan result, err error, answers ...int) {
	t.Helper()
	if got := <-done; !errors.Is(got.err, err) || !slices.Equal(got.answers, answers) {
		t.Errorf("want %v, %v; got %v", answers, err, got)
	}
}

func (r *rig) wantSent(t *testing.T, calls ...[]int) {
	t.Helper()
	for _, call := range calls {
		if got := <-r.sent; !slices.Equal(got, call) {
			t.Errorf("want %v sent, got %v", call, got)
		}
	}
}

func TestCallsThatQueueGoTogetherAndOthersAtOnce(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		start := time.Now()
		first, _ := r.call("a", time.Hour, 1)
		second, _ := r.call("a", time.Hour, 2, 3)
		third, _ := r.call("a", time.Hour, 4)
		apart, _ := r.call("b", time.Hour, 5)
		hurried, _ := r.call("a", leastTime/2, 6)
		want(t, first, nil, 2)
		want(t, second, nil, 4, 6)
		want(t, third, nil, 8)
		want(t, apart, nil, 10)
		want(t, hurried, nil, 12)
		r.wantSent(t, []int{1}, []int{5}, []int{6}, []int{2, 3, 4})
		if took := time.Since(start); took != 2*time.Millisecond {
			t.Errorf("two calls in a row took %s", took)
		}
	})
}

func TestAFullBatchGoesAtOnce(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.call("a", time.Hour, 1)
		var last <-chan result
		for range fullBatch/SmallCall + 1 {
			last, _ = r.call("a", time.Hour, slices.Repeat([]int{2}, SmallCall)...)
		}
		want(t, last, nil, slices.Repeat([]int{4}, SmallCall)...)
		r.wantSent(t, []int{1}, slices.Repeat([]int{2}, fullBatch), slices.Repeat([]int{2}, SmallCall))
	})
}

func TestBytesFillABatchToo(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.lanes.Bytes = func(item int) int { return item }
		r.call("a", time.Hour, 1)
		r.call("a", time.Hour, fullBytes-2)
		r.call("a", time.Hour, 2)
		last, _ := r.call("a", time.Hour, 3)
		want(t, last, nil, 6)
		r.wantSent(t, []int{1}, []int{fullBytes - 2, 2}, []int{3})
	})
}

func TestAnErrorIsOnlyItsCallers(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.call("a", time.Hour, 1)
		good, _ := r.call("a", time.Hour, 2)
		bad, _ := r.call("a", time.Hour, -3)
		if got := <-good; got.err != nil || !slices.Equal(got.answers, []int{4}) || !errors.Is(got.failed, errBad) {
			t.Errorf("want an answer, and word of the merged call that failed; got %v", got)
		}
		want(t, bad, errBad)
		r.wantSent(t, []int{1}, []int{2, -3})
	})
}

func TestACallerThatGivesUpLeavesTheOthersAlone(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		first, _ := r.call("a", time.Hour, 1)
		early, cancelEarly := r.call("a", time.Hour, 2)
		late, cancelLate := r.call("a", time.Hour, 3)
		stays, _ := r.call("a", time.Hour, 4)
		cancelEarly()
		want(t, early, context.Canceled)
		want(t, first, nil, 2)
		r.wantSent(t, []int{1}, []int{3, 4})
		cancelLate()
		want(t, late, context.Canceled)
		want(t, stays, nil, 8)
		if len(r.sent) > 0 {
			t.Errorf("%v was sent again", <-r.sent)
		}
	})
}

func TestACallThatHangsHoldsNobodyUpForLong(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		start := time.Now()
		hung, _ := r.call("a", time.Hour, 0)
		next, _ := r.call("a", time.Hour, 1)
		if want(t, next, nil, 2); time.Since(start) != longestWait+time.Millisecond {
			t.Errorf("the next call took %s", time.Since(start))
		}

		brief, _ := r.call("a", time.Minute, 0)
		patient, _ := r.call("a", time.Hour, 2)
		want(t, brief, context.DeadlineExceeded)
		want(t, patient, nil, 4)
		want(t, hung, context.DeadlineExceeded)

		r = &rig{sent: make(chan []int, 100)}
		r.call("a", time.Hour, 1)
		last, cancel := r.call("a", time.Hour, 0)
		r.wantSent(t, []int{1}, []int{0})
		cancel()
		want(t, last, context.Canceled)
		if synctest.Wait(); len(r.lanes.lanes) > 0 {
			t.Error("the merged call has outlived its last caller")
		}
	})
}
