package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/loadtest"
	"github.com/placer/placer/internal/testproc"
)

// batchedSuite runs three nodes, and a key per object in the etcd that they use.
func batchedSuite(ctx context.Context, b *bench) error {
	return within(ctx, func(s *scope) error {
		cluster := testproc.Start(s, 3)
		c, etcd := cluster.Client(), cluster.Etcd.Client
		var ours, theirs fresh
		if _, err := ours.drive(ctx, bulk, b.amount(500_000, 1)+bulk.Batch, time.Hour, place(c)); err != nil { // as the peer's trial warms it up
			return err
		}
		puts, err := b.atItsBest(ctx, "a key per object", &theirs, putKeys(etcd))
		if err != nil {
			return err
		}
		err = b.compare(ctx, comparison{title: "Durable placements, batched", unit: "keys/s", higherIsBetter: true, rounds: 5, contenders: []contender{
			b.rate("placer", &ours, bulk, place(c)), puts,
			b.rate("placer, reserve and commit", &ours, bulk, reserveAndCommit(c)),
		}})
		if err != nil {
			return err
		}
		gets, err := b.atItsBest(ctx, "etcd gets", new(fresh), among(theirs, getKeys(etcd)))
		if err != nil {
			return err
		}
		return b.compare(ctx, comparison{title: "Linearizable locates, batched", unit: "keys/s", higherIsBetter: true, rounds: 5, contenders: []contender{
			b.rate("placer", new(fresh), bulk, among(ours, locate(c))), gets,
		}})
	})
}

// listSuite gives both sides 2 million keys, and each round a new cluster and etcd.
func listSuite(ctx context.Context, b *bench) error {
	var best loadtest.Shape
	err := within(ctx, func(s *scope) (err error) {
		best, err = b.bestShape(ctx, new(fresh), putKeys(testproc.Start(s, 0).Etcd.Client))
		return err
	})
	if err != nil {
		return err
	}
	return within(ctx, func(s *scope) error {
		clusters := map[int]*testproc.Cluster{}
		cluster := func(round int) *testproc.Cluster {
			if clusters[round] == nil {
				if last := clusters[round-1]; last != nil {
					for _, n := range last.Nodes {
						n.Kill()
					}
					last.Etcd.Kill()
				}
				clusters[round] = testproc.Start(s, 3)
			}
			return clusters[round]
		}
		return b.compare(ctx, comparison{title: "Durable placements, from a key list", unit: "keys/s", higherIsBetter: true, rounds: 3, contenders: []contender{
			{"placerctl place -f", func(ctx context.Context, round int) (float64, error) { return b.placeFile(ctx, s, cluster(round)) }},
			{fmt.Sprintf("a key per object, %d a txn, %d callers", txnKeys, best.Callers), func(ctx context.Context, round int) (float64, error) {
				timing, err := new(fresh).drive(ctx, best, b.amount(listKeys, 1000), time.Hour, putKeys(cluster(round).Etcd.Client))
				return timing.Rate(), err
			}},
		}})
	})
}

const listKeys = 2_000_000

// placeFile times "placerctl place -f" from its start to its end. Its answers go to /dev/null.
func (b *bench) placeFile(ctx context.Context, s *scope, cluster *testproc.Cluster) (float64, error) {
	path, keys := filepath.Join(s.TempDir(), "chunks.txt"), b.amount(listKeys, 1000)
	if err := writeList(path, chunks(0, keys)); err != nil {
		return 0, err
	}
	nowhere, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return 0, err
	}
	cmd := testproc.CtlCommand(s, cluster.Addrs(), "place", "-f", path)
	cmd.Stdout = nowhere
	start := time.Now()
	testproc.Run(s, cmd).Want(0)
	rate := float64(keys) / time.Since(start).Seconds()
	return rate, errors.Join(nowhere.Close(), locate(cluster.Client())(ctx, 0, keys-1, keys))
}

func writeList(path string, objects []client.Object) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	list := bufio.NewWriter(file)
	for _, o := range objects {
		_, _ = fmt.Fprintln(list, o.Key, o.Size) // Flush reports it
	}
	// Without the sync, etcd's next would wait for the list to reach the disk.
	return errors.Join(list.Flush(), file.Sync(), file.Close())
}
