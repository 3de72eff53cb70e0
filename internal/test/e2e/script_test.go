//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/placer/placer/internal/test/testproc"
)

// TestScripts gives each script a cluster of its own: node1 to node3, whose
// stores are store1:9000 and so on, at $PLACER_ADDR and $HTTP_ADDR.
// Nothing listens at $NOBODY.
func TestScripts(t *testing.T) {
	t.Parallel()
	bin := testproc.BinDir(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			t := env.T().(testing.TB)
			c := testproc.New(t)
			c.Etcd.Start()
			for i := range 3 {
				c.Join(fmt.Sprintf("--store-addr=store%d:9000", i+1))
			}
			c.AwaitReady()
			env.Setenv("PLACER_ADDR", c.Nodes[0].Addr)
			env.Setenv("HTTP_ADDR", c.Nodes[0].HTTPAddr)
			env.Setenv("NOBODY", testproc.FreeAddr(t))
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
	})
}

// exits is exec for a program that must end with a given code.
func exits(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: exits CODE PROGRAM [ARG…]")
	}
	err := ts.Exec(args[1], args[2:]...)
	var failed *exec.ExitError
	if !errors.As(err, &failed) || strconv.Itoa(failed.ExitCode()) != args[0] {
		ts.Fatalf("want exit %s, got: %v", args[0], err)
	}
}
