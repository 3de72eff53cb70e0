package ctl

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/loadtest"
)

// benchNamespace is the same for every run, since a cluster remembers a namespace for good.
const benchNamespace = "placerctl-bench"

type benchOptions struct {
	batches       []int
	callers, keys int
	duration      time.Duration
}

type benchStepJSON struct {
	Verb    string  `json:"verb"`
	Batch   int     `json:"batch"`
	Callers int     `json:"callers"`
	Keys    int     `json:"keys"`
	Rate    float64 `json:"keys_per_second"`
	P50     float64 `json:"p50_ms"`
	P90     float64 `json:"p90_ms"`
	P99     float64 `json:"p99_ms"`
	Max     float64 `json:"max_ms"`
}

func newBenchCommand(s *session) *cobra.Command {
	var o benchOptions
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Load the cluster with scratch records, and report rates and latencies",
		Long: `Reserve, locate and delete random keys as fast as the cluster answers, and report
rates and the latencies of calls. Other callers slow down meanwhile.

The keys are in the namespace "` + benchNamespace + `", unless -n gives another. They have no
size and are never committed, so the balance stays as it is and no mover hears of
them. They are deleted at the end, also after Ctrl-C. The output may change
between releases.`,
		Example: `  placerctl bench
  placerctl bench --batch 100 --callers 16 --duration 10s`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error { return runBench(cmd.Context(), s, o) }),
	}
	cmd.Flags().IntSliceVar(&o.batches, "batch", []int{1, 4096}, "keys in a call, as `N[,...]`; each is measured in turn")
	cmd.Flags().IntVar(&o.callers, "callers", 0, "calls under way at once (default 64, or 4 for batches over 32)")
	cmd.Flags().DurationVar(&o.duration, "duration", 3*time.Second, "the longest that each step takes")
	cmd.Flags().IntVar(&o.keys, "keys", 500_000, "the most keys in each step")
	return cmd
}

func (o benchOptions) shapes() (shapes []loadtest.Shape, err error) {
	const mostBatch, mostCallers, mostAtOnce = 16384, 4096, 1 << 20
	switch {
	case o.callers < 0 || o.callers > mostCallers:
		return nil, exit.Usagef("--callers must be from 1 to %d, not %d", mostCallers, o.callers)
	case o.duration < time.Millisecond:
		return nil, exit.Usagef("--duration must be 1ms or more, not %s", o.duration)
	case o.keys < 1:
		return nil, exit.Usagef("--keys must be positive, not %d", o.keys)
	}
	for _, batch := range o.batches {
		shape := loadtest.Shape{Batch: batch, Callers: o.callers}
		if o.callers == 0 {
			shape.Callers = 64
			if batch > 32 {
				shape.Callers = 4
			}
		}
		if batch < 1 || batch > mostBatch {
			return nil, exit.Usagef("--batch must be from 1 to %d, not %d", mostBatch, batch)
		}
		if batch*shape.Callers > mostAtOnce {
			return nil, exit.Usagef("--batch times --callers must be at most %d, to spare the nodes' memory", mostAtOnce)
		}
		shapes = append(shapes, shape)
	}
	return shapes, nil
}

func runBench(ctx context.Context, s *session, o benchOptions) error {
	shapes, err := o.shapes()
	if err != nil {
		return err
	}
	test := loadtest.Test{Client: s.client, Namespace: benchNamespace, Shapes: shapes, Duration: o.duration, Keys: o.keys}
	if s.namespaceGiven {
		test.Namespace = s.namespace
	}
	// A reader that has gone must not end the process with records left over, so
	// nothing goes to stdout before the end.
	var steps []benchStepJSON
	defer context.AfterFunc(ctx, func() { s.notef("deleting the scratch records; a second Ctrl-C would leave them") })()
	err = test.Run(ctx, func(step loadtest.Step) {
		ms := func(perMille int) float64 { return float64(step.Latency(perMille).Microseconds()) / 1000 }
		steps = append(steps, benchStepJSON{step.Verb, step.Batch, step.Callers, step.Keys, math.Round(step.Rate()), ms(500), ms(900), ms(990), ms(1000)})
		if s.stderr.terminal {
			s.notef("step %d of %d is done", len(steps), 3*len(shapes))
		}
	})
	if errors.Is(err, loadtest.ErrLeftOver) {
		err = fmt.Errorf("%w\nThey are the pending records of size 0 in namespace %q; delete them with --no-drop", err, test.Namespace)
	}
	return errors.Join(err, printBench(s, steps))
}

func printBench(s *session, steps []benchStepJSON) error {
	if s.json() {
		for _, step := range steps {
			if err := writeJSON(s.stdout, step); err != nil {
				return err
			}
		}
		return nil
	}
	out := s.newRows("verb", "batch", "callers", "keys", "keys/s", "p50_ms", "p90_ms", "p99_ms", "max_ms")
	for _, step := range steps {
		out.name(step.Verb)
		for _, n := range []int{step.Batch, step.Callers, step.Keys, int(step.Rate)} {
			out.number(uint64(n))
		}
		for _, ms := range []float64{step.P50, step.P90, step.P99, step.Max} {
			out.prose(fmt.Sprintf("%.1f", ms))
		}
		out.end()
	}
	return out.flush()
}
