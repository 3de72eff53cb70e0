// Command placerctl places objects in a placer cluster, finds them, and
// operates the cluster.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/placer/placer/internal/ctl"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(ctl.Main(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
