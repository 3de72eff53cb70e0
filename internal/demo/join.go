package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/server"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const newShare = 2

// join forecasts a new node, adds it, and compares what then moves.
func (d *demo) join(ctx context.Context) error {
	before, err := d.measure(ctx, "BEFORE")
	if err != nil {
		return err
	}
	name, capacity := fmt.Sprintf("node%d", len(shares)+1), newShare*d.unit
	if err := d.placerctl(ctx, "rebalance", "plan", "--add", fmt.Sprintf("%s:%d", name, capacity)); err != nil {
		return err
	}
	start := time.Now()
	if _, err := d.cluster.Add(ctx, server.Config{Name: name, Capacity: capacity}); err != nil {
		return err
	}
	moved, err := d.moveAll(ctx)
	if err != nil {
		return err
	}
	after, err := d.measure(ctx, "AFTER")
	if err != nil {
		return err
	}
	var all, allShares uint64 = 0, newShare
	for _, bytes := range before.bytes {
		all += bytes
	}
	for _, share := range shares {
		allShares += share
	}
	d.say("\n%s joined. In %s, %d chunks moved (%s), which is %.3f times the new node's share of all bytes:", name,
		time.Since(start).Round(time.Millisecond), moved.copies, units.FormatSize(moved.bytes), float64(moved.bytes*allShares)/float64(all*newShare))
	return d.showFills(ctx, before, after)
}

// countingMover stands for a store's mover. The demo keeps no bytes, so it has only to count.
type countingMover struct{ copies, bytes uint64 }

func (m *countingMover) Move(_ context.Context, tasks []client.Task) []error {
	for _, t := range tasks {
		if t.Op == client.Copy {
			m.copies, m.bytes = m.copies+1, m.bytes+t.Size
		}
	}
	return make([]error, len(tasks))
}

func (d *demo) moveAll(ctx context.Context) (*countingMover, error) {
	moving, stop := context.WithCancel(ctx)
	mover, done := new(countingMover), make(chan struct{})
	go func() {
		defer close(done)
		_ = d.client.RunMover(moving, mover, client.MoverOptions{}) // it ends when it is stopped
	}()
	defer func() {
		stop()
		<-done
	}()
	poll := time.NewTicker(100 * time.Millisecond)
	defer poll.Stop()
	for ; ; <-poll.C {
		progress, err := placerv1.NewRebalanceServiceClient(d.client.Conn()).GetProgress(ctx, &placerv1.GetProgressRequest{})
		if progress.GetStuck() {
			return nil, errors.New("rebalancing is stuck")
		}
		if err != nil || progress.GetSettled() {
			return mover, err
		}
	}
}
