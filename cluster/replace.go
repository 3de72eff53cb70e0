package cluster

import (
	"context"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// CheckReplace returns an [ErrRejected] unless --replace=number lets the node
// with an identity take a name, and so write off the copies of its last holder.
//
// The flag acts once: the map remembers the number that each node last started
// with, and only a higher one counts. So a flag that was left in a unit file
// cannot mistake a disk that failed to mount for a new one.
func (m *Map) CheckReplace(name, identity string, number uint) error {
	last := m.Named(name)
	for _, member := range slices.Backward(m.Members) {
		if last == nil && member.Identity == identity {
			last = &member
		}
	}
	if last == nil || number > last.Replace {
		return nil
	}
	return reject("--replace acts once, and node %q had it at its last start already, so nothing was changed: "+
		"if a disk is not mounted, mount it; to replace the node again, pass --replace=%d", last.Name, last.Replace+1)
}

// PeekMap reads a cluster's map from any etcd, and remembers nothing. It returns nil if there is none.
func PeekMap(ctx context.Context, etcd *clientv3.Client, name string) (*Map, error) {
	response, err := etcd.Get(ctx, prefixOf(name)+mapName)
	if err != nil {
		return nil, fmt.Errorf("reading the map: %w", err)
	}
	if len(response.Kvs) == 0 {
		return nil, nil
	}
	stored, err := decodeMap("the cluster's map", response.Kvs[0].Value)
	return stored.Map, err
}
