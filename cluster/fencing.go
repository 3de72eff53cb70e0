package cluster

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format"
)

const ballotFormat = 1

// The ballot has a key of its own, so that nodes which do not know it can still read and write the map.
func (r *Registry) ballotKey() string { return r.Prefix() + "ballot" }

func (r *Registry) decodeBallot(encoded []byte) (uint64, error) {
	var stored struct {
		Ballot uint64 `json:"ballot"`
	}
	if encoded == nil {
		return 0, nil
	}
	err := format.DecodeJSON(r.ballotKey(), encoded, ballotFormat, &stored)
	return stored.Ballot, err
}

// RaiseBallot returns once no write with a ballot below least can take effect.
// It stores the map anew, which fails every txn that was planned before. It is
// safe to repeat.
func (r *Registry) RaiseBallot(ctx context.Context, least uint64) error {
	if r.View().Ballot >= least {
		return nil
	}
	// Calls that want the same ballot queue here, and all but the first find it done.
	if err := r.takeTurn(ctx); err != nil {
		return err
	}
	defer r.endTurn()
	for view := r.View(); view.Ballot < least; {
		if err := r.Refusal(); err != nil {
			return err
		}
		next := view.Clone()
		next.Version++
		put := clientv3.OpPut(r.ballotKey(), fmt.Sprintf(`{"format":%d,"ballot":%d}`, ballotFormat, least))
		_, err := r.store(ctx, next, r.Guard(view), put)
		if err == nil {
			view, err = r.refresh(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
