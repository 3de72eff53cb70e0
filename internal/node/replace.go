package node

import (
	"context"
	"errors"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/cluster"
)

// renew makes the data dir a new node's, because one of its disks is gone. That
// cannot be undone by mounting the disk, so it first asks the map whether --replace may act.
func (n *Node) renew(ctx context.Context, dir *cluster.DataDir) error {
	c, registry := n.config, n.backend.Registry
	if err := n.startMember(ctx); err != nil {
		return err
	}
	err := n.persist(ctx, func(ctx context.Context) error {
		_, err := registry.Open(ctx, n.first)
		if errors.Is(err, cluster.ErrWrongEtcd) && registry.LastKnown() != nil {
			return nil // the saved map must do, since the recovery may need this node
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := registry.LastKnown().CheckReplace(c.Name, registry.Identity(), c.Replace); err != nil {
		return err
	}
	return dir.Renew()
}

// vetoNewMember is the map's word on replacing this node's etcd member. An outdated
// member of the node's own data dir is of no use to anybody, so it may always be replaced.
func (n *Node) vetoNewMember(ctx context.Context, others *clientv3.Client, outdated bool) (veto, err error) {
	c, identity := n.config, n.backend.Registry.Identity()
	m, err := cluster.PeekMap(ctx, others, c.Cluster)
	if m == nil || err != nil {
		return nil, err
	}
	if holder := m.Named(c.Name); outdated && holder != nil && holder.Identity == identity {
		return nil, nil
	}
	return m.CheckReplace(c.Name, identity, c.Replace), nil
}
