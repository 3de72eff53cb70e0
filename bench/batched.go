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
	"github.com/placer/placer/internal/cli/loadtest"
	"github.com/placer/placer/internal/test/testproc"
)

// batchedSuite runs three nodes, and a key per object in the etcd that they use.
func batchedSuite(ctx context.Context, b *bench) error {
	return within(ctx, func(s *scope) error {
		cluster := testproc.Start(s, 3)
		c, etcd, keys := cluster.Client(), cluster.Etcd.Client, b.amount(1_000_000, bulk.Batch)
		var ours, theirs fresh
		if _, err := ours.drive(ctx, bulk, keys, time.Hour, place(c)); err != nil { // as the peer's trial warms it up
			return err
		}
		best, err := b.bestShape(ctx, new(fresh), putKeys(etcd))
		if err != nil {
			return err
		}
		// etcd pays for a key in every later collection and compaction. Left there,
		// the peer's keys would make up two fifths of the cost of placer's turns.
		alone := func(name string, f *fresh, shape loadtest.Shape, w work) contender {
			return contender{name, func(ctx context.Context, _ int) (float64, error) {
				if err := removeKeys(ctx, etcd); err != nil {
					return 0, err
				}
				theirs = 0
				timing, err := f.drive(ctx, shape, keys, time.Hour, w)
				return timing.Rate(), err
			}}
		}
		puts := alone(fmt.Sprintf("a key per object, %d a txn, %d callers", txnKeys, best.Callers), &theirs, best, putKeys(etcd))
		err = b.compare(ctx, comparison{
			title: fmt.Sprintf("Durable placements, batched, %d keys a turn", keys), unit: "keys/s", higherIsBetter: true, rounds: 5,
			contenders: []contender{alone("placer", &ours, bulk, place(c)), puts},
		})
		if err == nil && theirs == 0 { // the reads need the peer's keys
			_, err = puts.measure(ctx, 0)
		}
		if err != nil {
			return err
		}
		gets, err := b.atItsBest(ctx, "etcd gets", new(fresh), among(theirs, getKeys(etcd)))
		if err != nil {
			return err
		}
		err = b.compare(ctx, comparison{title: "Linearizable locates, batched", unit: "keys/s", higherIsBetter: true, rounds: 9, contenders: []contender{
			b.rate("placer", new(fresh), bulk, among(ours, locate(c))), gets,
		}})
		if err != nil {
			return err
		}
		// This comes last, since its dead weight sets off rewrites that would run on into others' turns.
		return b.compare(ctx, comparison{title: "Placing, and the two steps of a store", unit: "keys/s", higherIsBetter: true, rounds: 3, contenders: []contender{
			alone("placer", &ours, bulk, place(c)), alone("placer, reserve and commit", &ours, bulk, reserveAndCommit(c)),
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
