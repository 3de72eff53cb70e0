package loadtest

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestLatencyIsTheNearestRank(t *testing.T) {
	var timing Timing
	for i := range time.Duration(10) {
		timing.latencies = append(timing.latencies, i+1)
	}
	for perMille, want := range map[int]time.Duration{0: 1, 500: 5, 900: 9, 901: 10, 1000: 10} {
		if got := timing.Latency(perMille); got != want {
			t.Errorf("%d thousandths: got %d, want %d", perMille, got, want)
		}
	}
}

func TestARunLeavesNoTrace(t *testing.T) {
	c := testcluster.Start(t, 2, node.Config{}).Client()
	placer := placerv1.NewPlacerServiceClient(c.Conn())
	set := func(name, value string) {
		if _, err := placer.SetConfig(t.Context(), &placerv1.SetConfigRequest{Name: name, Value: value}); err != nil {
			t.Fatal(err)
		}
	}
	wantStatus := func(pending uint64) {
		t.Helper()
		status, err := placer.GetStatus(t.Context(), &placerv1.GetStatusRequest{})
		if err != nil || status.GetPending() != pending || status.GetObjects() != pending ||
			status.GetDrops()+status.GetNodes()[0].GetBytes()+status.GetNodes()[1].GetBytes() > 0 {
			t.Errorf("want %d pending and nothing else, got %v, %v", pending, status, err)
		}
	}
	test := Test{Client: c, Namespace: "scratch", Shapes: []Shape{{1, 16}, {64, 2}}, Duration: 10 * time.Minute, Keys: 150}

	for _, interruptAfter := range []int{0, 1, 5} {
		ctx, cancel := context.WithCancel(t.Context())
		var verbs []string
		err := test.Run(ctx, func(s Step) {
			if s.Keys != test.Keys || s.Latency(500) <= 0 || s.Latency(1000) > s.Elapsed {
				t.Errorf("got %+v", s)
			}
			if s.Verb != "delete" {
				wantStatus(uint64(test.Keys))
			}
			if verbs = append(verbs, s.Verb); len(verbs) == interruptAfter {
				cancel()
			}
		})
		if !errors.Is(err, ctx.Err()) || interruptAfter == 0 && len(verbs) != 6 || interruptAfter > 0 && len(verbs) != interruptAfter {
			t.Errorf("interrupted after %d: got %v, %v", interruptAfter, verbs, err)
		}
		cancel()
		wantStatus(0)
	}

	test.Duration, test.Keys = 20*time.Millisecond, 100_000 // so time ends the steps
	if err := test.Run(t.Context(), func(Step) {}); err != nil {
		t.Error(err)
	}
	for r, err := range c.List(t.Context(), "", client.ListOptions{AllNamespaces: true, WithTasks: true}) {
		t.Fatalf("left over: %+v, %v", r, err)
	}

	refused := func(why string) {
		t.Helper()
		if err := test.Run(t.Context(), func(Step) { t.Error("it ran") }); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("want a refusal for %s, got %v", why, err)
		}
	}
	test.Keys = 100_000_000
	refused("quota")
	set("pending-ttl", "30s")
	refused("pending-ttl")
}
