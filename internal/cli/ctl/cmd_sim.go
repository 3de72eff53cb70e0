package ctl

import (
	"context"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/internal/sim/chart"
	"github.com/placer/placer/internal/wait"
)

func newSimCommand(s *session) *cobra.Command {
	group := cli.Group("sim", "Simulate hashing and placement, without a cluster",
		newSimBallsCommand(s), newSimHashingCommand(s), newSimClusterCommand(s))
	group.Long = group.Short + `.

The experiments run placer's own code on all cores. Equal seeds give equal
results. Counts may be written as 1000000, 1e6 or 2^20. The output may change
between releases.`
	return group
}

// simOptions is what all experiments take.
type simOptions struct{ seed, plot string }

func (o *simOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.seed, "seed", "1", "up to 64 `HEX` digits, that seed all random choices")
	cmd.Flags().StringVar(&o.plot, "plot", "", "also draw the results in `FILE.svg`")
}

// check returns the seed. It refuses a --plot that cannot be written now, not after a long run.
func (o simOptions) check() (hashing.Seed, error) {
	seed, err := hashing.ParseSeed(o.seed)
	if err != nil {
		return seed, exit.Usagef("--seed: %w", err)
	}
	if o.plot == "" {
		return seed, nil
	}
	if !strings.EqualFold(filepath.Ext(o.plot), ".svg") {
		return seed, exit.Usagef("--plot: the file's name must end in .svg, and %s does not", excerpt(o.plot))
	}
	if _, err := os.Stat(filepath.Dir(o.plot) + string(filepath.Separator)); err != nil {
		return seed, exit.Usagef("--plot: %w", err)
	}
	return seed, nil
}

// simulation is one run of an experiment whose results are of type R.
type simulation[R any] struct {
	run    func(context.Context, *sim.Progress) ([]R, error)
	json   func(R) any
	table  func([]R) error
	figure func([]R) *chart.Figure
}

func (m simulation[R]) report(ctx context.Context, s *session, o simOptions) error {
	progress := new(sim.Progress)
	stop := s.showProgress(progress)
	results, err := m.run(ctx, progress)
	stop()
	if err != nil {
		return err
	}
	if !s.json() {
		err = m.table(results)
	}
	for i := 0; s.json() && i < len(results) && err == nil; i++ {
		err = writeJSON(s.stdout, m.json(results[i]))
	}
	if err != nil || o.plot == "" {
		return err
	}
	svg, err := m.figure(results).SVG()
	if err == nil {
		err = os.WriteFile(o.plot, svg, 0o666)
	}
	if err != nil {
		return fmt.Errorf("--plot: %w", err)
	}
	return nil
}

// showProgress draws a bar on a terminal until stop is called.
func (s *session) showProgress(progress *sim.Progress) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var drawing sync.WaitGroup
	drawing.Go(func() {
		bar := s.newProgressBar(barSteps)
		defer bar.clear()
		for range wait.Every(ctx, shortJob/4) {
			bar.draw("", int64(progress.Fraction()*barSteps))
		}
	})
	return func() { cancel(); drawing.Wait() }
}

var countPattern = regexp.MustCompile(`^(?:(\d{1,30})|(\d{1,30})e(\d{1,3})|2\^(\d{1,3}))$`)

// parseCount reads 1000000, 1e6 or 2^20.
func parseCount(text string) (int64, error) {
	parts := countPattern.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return 0, fmt.Errorf("%s is not a count, such as 1000, 1e6 or 2^20", excerpt(text))
	}
	number := func(digits string) *big.Int { n, _ := new(big.Int).SetString("0"+digits, 10); return n }
	n := number(parts[1] + parts[2])
	if parts[4] != "" {
		n.Exp(big.NewInt(2), number(parts[4]), nil)
	}
	n.Mul(n, new(big.Int).Exp(big.NewInt(10), number(parts[3]), nil))
	if n.BitLen() > 40 {
		return 0, fmt.Errorf("%s is far too many", excerpt(text))
	}
	return n.Int64(), nil
}

// countValue is a flag that parseCount reads. Its 0 stands for "not given".
type countValue[N int | int64] struct{ to *N }

func countFlag[N int | int64](cmd *cobra.Command, to *N, name string, value N, usage string) {
	*to = value
	cmd.Flags().Var(countValue[N]{to}, name, usage)
}

func (v countValue[N]) String() string { return strconv.FormatInt(int64(*v.to), 10) }
func (countValue[N]) Type() string     { return "N" }

func (v countValue[N]) Set(text string) error {
	n, err := parseCount(text)
	*v.to = N(n)
	if err == nil && (n == 0 || int64(*v.to) != n) {
		return fmt.Errorf("%d is out of range: it must be 1 or more", n)
	}
	return err
}

// nameList splits a flag at its commas, and drops repeats.
func nameList[Name ~string](text string) (names []Name) {
	for item := range strings.SplitSeq(text, ",") {
		if name := Name(strings.TrimSpace(item)); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

func joinNames[Name ~string](names []Name) string {
	return strings.Join(each.Map(names, func(name Name) string { return string(name) }), ",")
}

func decimals(value float64, digits int) string { return strconv.FormatFloat(value, 'f', digits, 64) }
