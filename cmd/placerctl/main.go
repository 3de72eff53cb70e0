// Command placerctl places objects in a placer cluster, finds them, and
// operates the cluster.
package main

import (
	"context"
	"os"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/ctl"
)

func main() {
	cli.Main(func(ctx context.Context) int { return ctl.Main(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr) })
}
