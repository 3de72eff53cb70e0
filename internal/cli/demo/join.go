package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const newShare = 2

// join forecasts a new node, adds it, and compares what then moves.
func (d *demo) join(ctx context.Context) error {
	before, err := d.records(ctx)
	if err != nil {
		return err
	}
	name, capacity := fmt.Sprintf("node%d", len(shares)+1), newShare*d.unit
	if err := d.placerctl(ctx, "rebalance", "plan", "--add", fmt.Sprintf("%s:%d", name, capacity)); err != nil {
		return err
	}
	start := time.Now()
	if _, err := d.cluster.Add(ctx, node.Config{Name: name, Capacity: capacity}); err != nil {
		return err
	}
	if err := d.awaitSettled(ctx); err != nil {
		return err
	}
	took := since(start)
	after, err := d.records(ctx)
	if err != nil {
		return err
	}
	var all, allShares uint64 = 0, newShare
	for _, r := range before {
		all += r.Size * uint64(len(r.Nodes))
	}
	for _, share := range shares {
		allShares += share
	}
	copies, bytes := moved(before, after)
	d.say("\n%s joined. In %s, %d chunks moved (%s), which is %.3f times the new node's share of all bytes:",
		name, took, copies, units.FormatSize(bytes), float64(bytes*allShares)/float64(all*newShare))
	return d.showFills(ctx, measure("BEFORE", before), measure("AFTER", after))
}

// moved counts the copies that are on a node which did not have them before.
func moved(before, after []client.Record) (copies, bytes uint64) {
	holders := map[string][]string{}
	for _, r := range before {
		holders[r.Key] = r.Nodes
	}
	for _, r := range after {
		for _, name := range r.Nodes {
			if !slices.Contains(holders[r.Key], name) {
				copies, bytes = copies+1, bytes+r.Size
			}
		}
	}
	return copies, bytes
}

func (d *demo) awaitSettled(ctx context.Context) error {
	for range wait.Every(ctx, 100*time.Millisecond) {
		progress, err := placerv1.NewRebalanceServiceClient(d.client.Conn()).GetProgress(ctx, &placerv1.GetProgressRequest{})
		if progress.GetStuck() {
			return errors.New("rebalancing is stuck")
		}
		if err != nil || progress.GetSettled() {
			return err
		}
	}
	return ctx.Err()
}
