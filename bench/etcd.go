package main

import (
	"context"
	"encoding/binary"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/cli/loadtest"
)

// txnKeys is the most that etcd takes by default.
const txnKeys = 128

func etcdKey(i int) string {
	d := digest(i)
	return "o/" + string(d[:])
}

// putKeys is the plain design, a key per object, with every advantage: binary
// keys, tiny values, and no compare, parsing or choice of node.
func putKeys(clients ...*clientv3.Client) work {
	return func(ctx context.Context, caller, from, to int) error {
		puts := make([]clientv3.Op, 0, to-from)
		for i := from; i < to; i++ {
			puts = append(puts, clientv3.OpPut(etcdKey(i), string(binary.AppendUvarint([]byte{1}, sizes[i%len(sizes)]))))
		}
		_, err := clients[caller%len(clients)].Txn(ctx).Then(puts...).Commit()
		return err
	}
}

// removeKeys deletes all that putKeys wrote, and waits until etcd has forgotten it.
func removeKeys(ctx context.Context, etcd *clientv3.Client) error {
	var deleted int64
	for first := range 256 {
		response, err := etcd.Delete(ctx, "o/"+string([]byte{byte(first)}), clientv3.WithPrefix())
		if err != nil {
			return err
		}
		deleted += response.Deleted
	}
	if deleted == 0 {
		return nil
	}
	// A new revision, which etcd cannot have compacted by itself.
	put, err := etcd.Put(ctx, "removed", "")
	if err == nil {
		_, err = etcd.Compact(ctx, put.Header.Revision, clientv3.WithCompactPhysical())
	}
	return err
}

func getKeys(etcd *clientv3.Client) work {
	return func(ctx context.Context, _, from, to int) error {
		gets := make([]clientv3.Op, 0, to-from)
		for i := from; i < to; i++ {
			gets = append(gets, clientv3.OpGet(etcdKey(i)))
		}
		response, err := etcd.Txn(ctx).Then(gets...).Commit()
		for i := 0; i < len(gets) && err == nil; i++ {
			if len(response.Responses[i].GetResponseRange().Kvs) != 1 {
				err = fmt.Errorf("chunk %d is missing", from+i)
			}
		}
		return err
	}
}

// atItsBest is a contender with full txns, and the number of callers that did best in a trial.
func (b *bench) atItsBest(ctx context.Context, name string, f *fresh, w work) (contender, error) {
	best, err := b.bestShape(ctx, f, w)
	if err != nil {
		return contender{}, fmt.Errorf("%s: %w", name, err)
	}
	return b.rate(fmt.Sprintf("%s, %d a txn, %d callers", name, txnKeys, best.Callers), f, best, w), nil
}

func (b *bench) bestShape(ctx context.Context, f *fresh, w work) (best loadtest.Shape, err error) {
	var bestRate float64
	for _, callers := range []int{1, 4, 16, 64} {
		shape := loadtest.Shape{Batch: txnKeys, Callers: callers}
		timing, err := f.drive(ctx, shape, 1<<30, b.turn()/3, w)
		if err != nil {
			return best, err
		}
		if timing.Rate() > bestRate {
			best, bestRate = shape, timing.Rate()
		}
	}
	return best, nil
}
