// Command placerctl places objects in a placer cluster, finds them, and
// operates the cluster.
package main

import (
	"context"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/placer/placer/internal/cli/ctl"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	// A long list makes much garbage on a small heap. These pages are never
	// touched; they space out collections without multiplying a large heap.
	heapFloor := make([]byte, 64<<20)
	code := ctl.Main(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	runtime.KeepAlive(heapFloor)
	os.Exit(code)
}
