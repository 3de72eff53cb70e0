package page

import (
	"context"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// The time in these tests is synctest's, so nothing really sleeps.

func TestViewersCostThePlannerLittle(t *testing.T) {
	for _, planning := range []time.Duration{time.Millisecond, time.Second, 12 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			cache := progressCache{turn: make(chan struct{}, 1)}
			var spent, left time.Duration
			plans := 0
			// As the coordinator does, this gives up after five seconds, and goes on if asked again.
			fetch := func(context.Context) (*placerv1.GetProgressResponse, error) {
				if left == 0 {
					left, plans = planning, plans+1
				}
				wait := min(left, 5*time.Second)
				time.Sleep(wait)
				spent, left = spent+wait, left-wait
				return &placerv1.GetProgressResponse{Settled: left == 0}, nil
			}
			for end := time.Now().Add(time.Hour); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
				if word := cache.get(t.Context(), fetch).Verdict().Word; word != "Settled" {
					t.Fatalf("with plans of %s, a viewer sees %q", planning, word)
				}
			}
			if plans < 10 || plans > 900 || spent > time.Hour/20+planning {
				t.Errorf("an hour's viewing caused %d plans of %s", plans, planning)
			}
		})
	}
}

func TestTheBarFollowsOneRebalance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := progressCache{turn: make(chan struct{}, 1)}
		for i, step := range []struct {
			after     time.Duration
			left      uint64
			done      float64
			remaining string
		}{
			{0, 1000, 0, ""},
			{time.Minute, 750, 0.25, "3 minutes"},
			{time.Minute, 2000, 0, ""}, // more work has come
			{2 * time.Minute, 1000, 0.5, "2 minutes"},
			{time.Minute, 0, 0, ""},
			{time.Minute, 500, 0, ""},
			{time.Hour, 100, 0, ""}, // nobody saw what happened meanwhile
		} {
			time.Sleep(step.after)
			p := cache.get(t.Context(), func(context.Context) (*placerv1.GetProgressResponse, error) {
				return &placerv1.GetProgressResponse{Objects: step.left, Bytes: step.left, Settled: step.left == 0, MoverConnected: true}, nil
			})
			if p.Done() != step.done || p.Remaining() != step.remaining {
				t.Errorf("step %d: %v done and %q to go, want %v and %q", i, p.Done(), p.Remaining(), step.done, step.remaining)
			}
			drawn := httptest.NewRecorder()
			render(drawn, "progress", p, nil)
			if body := drawn.Body.String(); step.left > 0 && !strings.Contains(body, fmt.Sprintf(`<progress value="%v"`, step.done)) || !strings.Contains(body, step.remaining) {
				t.Errorf("step %d is drawn as %s", i, body)
			}
		}
	})
}
