package teststore

import (
	"context"
	"sync"
	"testing"

	"github.com/placer/placer/client"
)

// StartMover runs a mover until stop is called or the test ends. stop waits for it.
func StartMover(t testing.TB, c *client.Client, mover client.Mover) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = c.RunMover(ctx, mover, client.MoverOptions{}) }) // it ends with ctx
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}
