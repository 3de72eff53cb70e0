package ctl

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/internal/sim/hashlab"
)

type hashingOptions struct {
	simOptions
	keys, families string
	config         hashlab.Config
}

func newSimHashingCommand(s *session) *cobra.Command {
	var o hashingOptions
	cmd := &cobra.Command{
		Use:   "hashing [EXPERIMENT...]",
		Short: "Try tabulation beside other hash functions",
		Long: `Try tabulation beside multiply-shift, a 5-independent polynomial and a fully
random hash. Without arguments it runs all of these:

  probing        cells that an update of a linear-probing table looks at
  cuckoo         how often the keys do not fit two tables of twice their number
  minwise        how often the outer eighth of the keys has the least hash; 1 is fair
  concentration  the worst of 256 bins, in standard deviations from the mean
  moment         the fourth moment of those bins' loads, over the binomial's`,
		Example: `  placerctl sim hashing --plot hashing.svg
  placerctl sim hashing cuckoo --keys cube3 --size 2^18 --trials 500`,
		ValidArgs: nameList[string](joinNames(hashlab.Experiments)),
		Args:      cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			o.config.Experiments = hashlab.Experiments
			if len(args) > 0 {
				o.config.Experiments = nameList[hashlab.Experiment](strings.Join(args, ","))
			}
			return runSimHashing(cmd.Context(), s, o)
		},
	}
	cmd.Flags().StringVar(&o.keys, "keys", "random,dense,cube,cube8", "the key `SETS`, of "+joinNames(hashlab.KeySets))
	cmd.Flags().StringVar(&o.families, "hash", joinNames(hashlab.Families), "the `FAMILIES` of hash functions")
	countFlag(cmd, &o.config.Size, "size", 0, "`N` keys, up to 2^22 (default: each experiment's own)")
	countFlag(cmd, &o.config.Trials, "trials", 0, "`T` trials, each with a new function (default: each experiment's own)")
	o.addFlags(cmd)
	return cmd
}

func runSimHashing(ctx context.Context, s *session, o hashingOptions) (err error) {
	config := o.config
	config.Keys, config.Families = nameList[sim.KeySet](o.keys), nameList[hashlab.Family](o.families)
	if config.Seed, err = o.check(); err != nil {
		return err
	}
	if err := config.Check(); err != nil {
		return exit.Usagef("%w", err)
	}
	return simulation[hashlab.Result]{
		run: func(ctx context.Context, p *sim.Progress) ([]hashlab.Result, error) {
			return hashlab.Run(ctx, config, p)
		},
		json:   func(r hashlab.Result) any { return r },
		table:  func(results []hashlab.Result) error { return printHashing(s, results) },
		figure: hashlab.Figure,
	}.report(ctx, s, o.simOptions)
}

func printHashing(s *session, results []hashlab.Result) error {
	out := s.newRows("experiment", "size", "trials", "keys", "hash", "ideal", "mean", "error", "min", "max")
	for _, r := range results {
		out.name(string(r.Experiment))
		out.number(uint64(r.Size))
		out.number(uint64(r.Trials))
		out.name(string(r.Keys))
		out.name(string(r.Family))
		out.prose(decimals(r.Ideal, 3))
		out.prose(decimals(r.Mean, 3))
		out.prose(decimals(r.Error, 3))
		for _, extreme := range []float64{r.Min, r.Max} {
			if r.YesOrNo() {
				out.prose("")
			} else {
				out.prose(decimals(extreme, 3))
			}
		}
		out.end()
	}
	return out.flush()
}
