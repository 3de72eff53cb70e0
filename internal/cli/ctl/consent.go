package ctl

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/placer/placer/internal/cli/exit"
)

// consent is the operator's word that a command may lower the number of copies
// or give up data.
type consent struct{ yes bool }

func (c *consent) addFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&c.yes, "yes", false, "agree to give up copies or data, without being asked")
}

// obtainFor is obtain for a cost that the cluster must count. With --yes it
// goes on without the count, since a sick cluster may need the change most.
func (c consent) obtainFor(ctx context.Context, s *session, countCost func() (string, error)) error {
	cost, err := countCost()
	if err != nil && !c.yes {
		return fmt.Errorf("counting what would be given up: %w\nNothing was changed. To go ahead without the count, give --yes", err)
	}
	return c.obtain(ctx, s, cost)
}

// obtain states the cost, a sentence without its full stop, and returns nil if
// the operator agrees. Call it before changing anything. An empty cost needs no consent.
func (c consent) obtain(ctx context.Context, s *session, cost string) error {
	if cost == "" {
		return nil
	}
	if c.yes {
		s.notef("%s", cost)
		return nil
	}
	stdin, isFile := s.stdin.(*os.File)
	if !isFile || !term.IsTerminal(int(stdin.Fd())) || !s.stderr.terminal {
		return exit.Usagef("%s\nNothing was changed. To go ahead, give --yes.", cost)
	}
	s.notef("%s", cost)
	if _, err := fmt.Fprint(s.stderr, "Go ahead? [y/N] "); err != nil {
		return err
	}
	answers := make(chan string, 1)
	go func() { // a read of stdin cannot be interrupted
		line, _ := bufio.NewReader(stdin).ReadString('\n') // no answer means no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case answer := <-answers:
		if answer != "y" && answer != "yes" {
			return exit.Usagef("nothing was changed")
		}
		return nil
	}
}
