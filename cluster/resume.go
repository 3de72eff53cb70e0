package cluster

import (
	"bytes"
	"context"
	"errors"

	"github.com/placer/placer/placement"
)

// Resume stands in for [Registry.Register] while etcd takes no writes. It succeeds
// if the map says all that the node would declare, so that only the start goes uncounted.
// The node's copies are then trusted no more than they were while it was away. It must
// still register as soon as it can, and so have them checked.
func (r *Registry) Resume(ctx context.Context, d Declaration) (placement.NodeID, error) {
	view, err := r.Refresh(ctx)
	if err != nil {
		return 0, err
	}
	next := view.Clone()
	member, err := r.declare(next, d)
	if err != nil {
		return 0, err
	}
	before, _ := encodeMap(view.Map, "")
	after, _ := encodeMap(next, "")
	if !bytes.Equal(before, after) {
		return 0, errors.New("the node is new, or its addresses or flags have changed, so it cannot join until etcd takes writes")
	}
	r.setRegistered(member.ID)
	return member.ID, nil
}
