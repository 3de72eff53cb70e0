package ctl

import (
	"fmt"
	"strings"
	"testing"
	"time"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type progress = placerv1.GetProgressResponse

func TestWaitJudge(t *testing.T) {
	const goOn, done = "go on", "done"
	noRoom := []*placerv1.Blocker{{Kind: "no-room", Message: "add a node"}}
	failing := &progress{Objects: 3, Stuck: true, MoverConnected: true, Failing: 3, FailingTasks: []*placerv1.FailingTask{
		{Task: &placerv1.Task{Op: placerv1.Op_OP_COPY, Key: "k", From: "a", Node: "b"}, Attempts: 4, Cause: "disk\x1b[2J busy"},
	}}
	for _, c := range []struct {
		name     string
		progress *progress
		own      *moverState
		lasted   time.Duration
		want     string
	}{
		{"settled", &progress{Settled: true}, nil, 0, done},
		{"settled while paused", &progress{Settled: true, Paused: true}, nil, 0, done},
		{"blocked", &progress{Settled: true, Blockers: noRoom}, nil, 0, "add a node (no-room)"},
		{"moving beside a blocker", &progress{Objects: 1, MoverConnected: true, Blockers: noRoom}, nil, time.Hour, goOn},
		{"paused", &progress{Objects: 1, Stuck: true, Paused: true}, &moverState{}, 0, "rebalance resume"},
		{"mover restarting", &progress{Drops: 1}, nil, moverGrace / 2, goOn},
		{"no mover", &progress{Drops: 1}, nil, moverGrace, "no mover"},
		{"still planning", &progress{}, nil, time.Hour, goOn},
		{"failing", failing, nil, 0, "the copy of \"k\" from a to b, after 4 attempts: disk [2J busy\n  and 2 more failing tasks"},
		{"failing for this mover", failing, &moverState{moved: moved{FailedTasks: 1}}, 0, "stuck"},
		{"being tried again", failing, &moverState{moved: moved{FailedTasks: 1}, busy: true}, time.Hour, goOn},
		{"failed for an earlier mover", failing, &moverState{}, retryGrace / 2, goOn},
		{"never came to this mover", failing, &moverState{}, retryGrace, "stuck"},
	} {
		t.Run(c.name, func(t *testing.T) {
			judge, own, start := waitJudge{ownMover: c.own != nil}, moverState{}, time.Unix(1, 0)
			if c.own != nil {
				own = *c.own
			}
			_, _ = judge.decide(c.progress, own, start)
			got := goOn
			if over, err := judge.decide(c.progress, own, start.Add(c.lasted)); err != nil && over {
				got = err.Error()
			} else if over {
				got = done
			}
			if !strings.Contains(got, c.want) {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestWaitAndOutages(t *testing.T) {
	r := startFakeNode(t, nil, &progress{Settled: true}).run(t, "", "-o", "json", "rebalance", "wait")
	r.want(t, 0, "^$")
	if !strings.HasPrefix(r.stdout, `{"settled":true,`) || strings.Contains(r.stdout, "null") {
		t.Errorf("got %s", r.stdout)
	}
	startFakeNode(t, nil).run(t, "", "--timeout", "300ms", "rebalance", "wait").want(t, 3, "unavailable")
}

func TestTimeLeft(t *testing.T) {
	var h workHistory
	var got []string
	for second, left := range []uint64{100, 90, 80, 170, 150} {
		h.add(left, time.Unix(int64(second), 0))
		remaining, known := h.timeLeft()
		got = append(got, fmt.Sprintf("%.2f %v %v", h.fractionDone(), remaining, known))
	}
	want := "0.00 0s false, 0.10 9s true, 0.20 8s true, 0.11 25.5s true, 0.21 15s true"
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %s", got, want)
	}
}
