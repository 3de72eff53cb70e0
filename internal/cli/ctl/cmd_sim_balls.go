package ctl

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/internal/sim/balls"
	"github.com/placer/placer/placement"
)

type ballsOptions struct {
	simOptions
	bins, balls, choices, layouts, keys string
	trials                              int
}

type ballsJSON struct {
	Bins          int64            `json:"bins"`
	Balls         int64            `json:"balls"`
	Choices       int              `json:"choices"`
	Layout        placement.Layout `json:"layout"`
	Keys          sim.KeySet       `json:"keys"`
	Trials        int              `json:"trials"`
	MaxLoad       float64          `json:"max_load"`
	WorstLoad     int              `json:"worst_load"`
	RandomMaxLoad float64          `json:"random_max_load"`
	Term          float64          `json:"term,omitempty"`
	AtLeast       []float64        `json:"at_least"`
	FluidLimit    []float64        `json:"fluid_limit,omitempty"`
}

func newSimBallsCommand(s *session) *cobra.Command {
	var o ballsOptions
	cmd := &cobra.Command{
		Use:   "balls",
		Short: "Throw balls into the emptiest of d bins, chosen by tabulation",
		Long: `Throw balls into the emptiest of d bins, chosen by tabulation. It gives the mean
highest load, the same for a fully random hash, the papers' leading term, the
fractions of bins with load 1, 2, 3 or more, and their gap to the fluid limit.

The first five settings take lists, and every combination is run. A range of
bins or balls doubles at each step.`,
		Example: `  placerctl sim balls --bins 1e6 --choices 2 --layout grouped --keys cube
  placerctl sim balls --bins 2^8..2^22 --choices 1..4 --layout shared,grouped --plot balls.svg
  placerctl sim balls --bins 1000 --balls 1n..4096n --choices 1,2`,
		Args: cli.Takes(),
		RunE: func(cmd *cobra.Command, _ []string) error { return runSimBalls(cmd.Context(), s, o) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.bins, "bins", "2^20", "`N` bins, up to 2^22")
	flags.StringVar(&o.balls, "balls", "1n", "`M` balls; 16n is 16 for each bin")
	flags.StringVar(&o.choices, "choices", "2", "`D` choices for each ball, up to 8")
	flags.StringVar(&o.layouts, "layout", "shared", "the `LAYOUT`: shared, or grouped for Always-Go-Left")
	flags.StringVar(&o.keys, "keys", "random", "the key `SET`: "+joinNames(sim.KeySets))
	countFlag(cmd, &o.trials, "trials", 10, "`T` trials, each with new tables")
	o.addFlags(cmd)
	completeFlag(cmd, "layout", "shared", "grouped")
	completeFlag(cmd, "keys", nameList[string](joinNames(sim.KeySets))...)
	return cmd
}

// parseCounts reads a list of counts and ranges. If unit is not 0, a count may
// end in n to be multiplied by it.
func parseCounts(flag, text string, unit int64, next func(int64) int64) (counts []int64, err error) {
	for _, item := range nameList[string](text) {
		var ends []int64
		for _, end := range strings.SplitN(item, "..", 2) {
			times := int64(1)
			if number, found := strings.CutSuffix(end, "n"); found && unit > 0 {
				end, times = cmp.Or(number, "1"), unit
			}
			n, err := parseCount(end)
			if err != nil {
				return nil, exit.Usagef("--%s: %w", flag, err)
			}
			ends = append(ends, n*times)
		}
		first, last := ends[0], ends[len(ends)-1]
		if first > last {
			return nil, exit.Usagef("--%s: the range %s runs backwards", flag, excerpt(item))
		}
		for n := first; n <= last && len(counts) <= balls.MaxExperiments; n = max(next(n), n+1) {
			counts = append(counts, n)
		}
	}
	return counts, nil
}

func (o ballsOptions) experiments() (experiments []balls.Experiment, err error) {
	double := func(n int64) int64 { return 2 * n }
	binCounts, err := parseCounts("bins", o.bins, 0, double)
	if err != nil {
		return nil, err
	}
	choices, err := parseCounts("choices", o.choices, 0, func(n int64) int64 { return n + 1 })
	if err != nil {
		return nil, err
	}
	for _, bins := range binCounts {
		if err := sim.CheckRange("bins", bins, 1, balls.MaxBins); err != nil {
			return nil, exit.Usagef("%w", err)
		}
		ballCounts, err := parseCounts("balls", o.balls, bins, double)
		if err != nil {
			return nil, err
		}
		layouts, sets := nameList[placement.Layout](o.layouts), nameList[sim.KeySet](o.keys)
		if len(binCounts)*len(ballCounts)*len(choices)*len(layouts)*len(sets) > balls.MaxExperiments {
			return nil, exit.Usagef("the lists make more than %d combinations", balls.MaxExperiments)
		}
		for _, count := range ballCounts {
			for _, d := range choices {
				for _, layout := range layouts {
					for _, keys := range sets {
						experiments = append(experiments, balls.Experiment{Bins: bins, Balls: count, Choices: int(d), Layout: layout, Keys: keys})
					}
				}
			}
		}
	}
	return experiments, nil
}

func runSimBalls(ctx context.Context, s *session, o ballsOptions) (err error) {
	config := balls.Config{Trials: o.trials}
	if config.Seed, err = o.check(); err != nil {
		return err
	}
	if config.Experiments, err = o.experiments(); err != nil {
		return err
	}
	if err := config.Check(); err != nil {
		return exit.Usagef("%w", err)
	}
	return simulation[balls.Result]{
		run: func(ctx context.Context, p *sim.Progress) ([]balls.Result, error) { return balls.Run(ctx, config, p) },
		json: func(r balls.Result) any {
			return ballsJSON{r.Bins, r.Balls, r.Choices, r.Layout, r.Keys, o.trials,
				r.Tabulation.Max(), r.Tabulation.Worst, r.Random.Max(), r.Term(), r.Tabulation.AtLeast(), r.FluidLimit()}
		},
		table:  func(results []balls.Result) error { return printBalls(s, results) },
		figure: balls.Figure,
	}.report(ctx, s, o.simOptions)
}

func printBalls(s *session, results []balls.Result) error {
	out := s.newRows("bins", "balls", "choices", "layout", "keys", "max load", "random", "term", "at least 1, 2, 3", "fluid gap")
	for _, r := range results {
		atLeast, term, gap := r.Tabulation.AtLeast(), "", ""
		if r.Term() > 0 {
			term = decimals(r.Term(), 2)
		}
		if fluid := r.FluidLimit(); fluid != nil {
			gap = decimals(balls.Gap(atLeast, fluid), 4)
		}
		out.number(uint64(r.Bins))
		out.number(uint64(r.Balls))
		out.number(uint64(r.Choices))
		out.name(string(r.Layout))
		out.name(string(r.Keys))
		out.prose(decimals(r.Tabulation.Max(), 2))
		out.prose(decimals(r.Random.Max(), 2))
		out.prose(term)
		atLeast = append(atLeast, 0, 0)
		out.prose(fmt.Sprintf("%.4f %.4f %.4f", atLeast[0], atLeast[1], atLeast[2]))
		out.prose(gap)
		out.end()
	}
	return out.flush()
}
