package main

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	metrics "github.com/hashicorp/go-metrics"

	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/test/testcluster"
)

// sentBytes adds up what every memberlist in this process hands to UDP and TCP.
type sentBytes struct {
	metrics.BlackholeSink
	total atomic.Int64
}

func (s *sentBytes) IncrCounterWithLabels(key []string, value float32, _ []metrics.Label) {
	if len(key) == 3 && key[0] == "memberlist" && key[2] == "sent" {
		s.total.Add(int64(value))
	}
}

// gossipSuite grows a cluster of real nodes in this process, and counts their gossip.
func gossipSuite(ctx context.Context, b *bench) error {
	sent := new(sentBytes)
	if _, err := metrics.NewGlobal(&metrics.Config{FilterDefault: true}, sent); err != nil {
		return err
	}
	// Loads are repeated every 2 seconds, so a window is a multiple of that.
	window := time.Duration(b.amount(4000, 500)) * time.Millisecond
	return within(ctx, func(s *scope) error {
		cluster, err := local.Start(ctx, s.TempDir(), local.AnyPort, slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		s.Cleanup(func() { s.fail(cluster.Close()) })
		var placed fresh
		b.printf("placer's gossip, in bytes a second that the mean node sends, without IP headers\n%5s %8s %8s", "nodes", "idle", "writing")
		for _, nodes := range []int{4, 16, 64, 128}[:b.size(4, 1)] {
			for len(cluster.Nodes) < max(2, b.amount(nodes, 3)) {
				if _, err := cluster.Add(ctx, node.Config{Capacity: 1 << 40}); err != nil {
					return err
				}
			}
			testcluster.Eventually(s, func() error { return allSeeAll(cluster) })
			measure := func(meanwhile work) (float64, error) {
				before, start := sent.total.Load(), time.Now()
				// 512 keys reach every partition, and 10 calls a second outpace the 5 sends.
				_, err := placed.drive(ctx, oneCaller(512), 1<<30, window, func(ctx context.Context, _, from, to int) error {
					next := time.After(100 * time.Millisecond)
					defer func() { <-next }()
					return meanwhile(ctx, 0, from, to)
				})
				return float64(sent.total.Load()-before) / time.Since(start).Seconds() / float64(len(cluster.Nodes)), err
			}
			write := place(testcluster.Dial(s, cluster.Addrs()...))
			if err := write(ctx, 0, int(placed), int(placed)+10_000); err != nil { // so that tallies have every node
				return err
			}
			placed += 10_000
			writing, err := measure(write)
			if err != nil {
				return err
			}
			time.Sleep(window / 8) // for the last write's news
			idle, err := measure(func(context.Context, int, int, int) error { return nil })
			if err != nil {
				return err
			}
			if writing == 0 {
				return fmt.Errorf("memberlist reported no bytes for %d nodes", len(cluster.Nodes))
			}
			b.printf("%5d %8.0f %8.0f", len(cluster.Nodes), idle, writing)
		}
		b.printf("")
		return nil
	})
}

func allSeeAll(cluster *local.Cluster) error {
	for i, node := range cluster.Nodes {
		backend, seen := node.Backend(), 0
		for _, member := range backend.Registry.View().Members {
			if backend.Gossip.Running(&member) {
				seen++
			}
		}
		if seen < len(cluster.Nodes) {
			return fmt.Errorf("node %d sees %d of %d nodes", i+1, seen, len(cluster.Nodes))
		}
	}
	return nil
}
