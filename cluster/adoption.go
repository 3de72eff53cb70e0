package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

const unadoptedFormat = 1

// unadopted is the nodes whose disks have not been offered to the directory since
// the last recovery. Within an era the list only shrinks.
type unadopted struct {
	Format uint64             `json:"format"`
	Nodes  []placement.NodeID `json:"nodes"`
}

func (r *Registry) unadoptedKey() string { return r.Prefix() + "unadopted" }

func (r *Registry) putUnadopted(members []Member) clientv3.Op {
	list := unadopted{Format: unadoptedFormat}
	for _, m := range members {
		if m.State != placement.Removed {
			list.Nodes = append(list.Nodes, m.ID)
		}
	}
	if len(list.Nodes) == 0 {
		return clientv3.OpDelete(r.unadoptedKey())
	}
	encoded, _ := json.Marshal(list) // numbers cannot fail
	return clientv3.OpPut(r.unadoptedKey(), string(encoded))
}

func (r *Registry) readUnadopted(ctx context.Context, m *Map) (members []Member, revision int64, err error) {
	if m.Era == 0 {
		return nil, 0, nil
	}
	response, err := r.etcd.Get(ctx, r.unadoptedKey())
	if err != nil {
		return nil, 0, fmt.Errorf("reading %s: %w", r.unadoptedKey(), err)
	}
	var list unadopted
	for _, kv := range response.Kvs {
		revision, err = kv.ModRevision, format.DecodeJSON(r.unadoptedKey(), kv.Value, unadoptedFormat, &list)
	}
	for _, id := range list.Nodes {
		if member := m.Member(id); member != nil && member.State != placement.Removed {
			members = append(members, *member)
		}
	}
	return members, revision, err
}

// Unadopted returns the members of m whose disks may hold objects that the
// directory has lost in a recovery, since [Registry.NoteAdopted] has not named them.
func (r *Registry) Unadopted(ctx context.Context, m *Map) ([]Member, error) {
	if r.KnownAdopted(m) {
		return nil, nil
	}
	members, _, err := r.readUnadopted(ctx, m)
	if err != nil {
		return nil, err
	}
	if len(members) == 0 {
		// An etcd that has been emptied again has no list either.
		if _, err := r.Refresh(ctx); err != nil {
			return nil, err
		}
		r.adoptedEra.Store(m.Era)
	}
	for _, member := range m.Members {
		if member.awaitsAdoption() && !slices.ContainsFunc(members, func(listed Member) bool { return listed.ID == member.ID }) {
			members = append(members, member)
		}
	}
	return members, nil
}

// KnownAdopted reports, without asking etcd, that [Registry.Unadopted] has no member of m to return.
func (r *Registry) KnownAdopted(m *Map) bool {
	return m.Era == 0 || r.adoptedEra.Load() == m.Era && !slices.ContainsFunc(m.Members, Member.awaitsAdoption)
}

func (m Member) awaitsAdoption() bool { return m.Rejoined && m.State != placement.Removed }

// NoteAdopted records that some nodes have offered all their copies to the
// directory in an era. It does nothing once a later one has begun, and is safe to repeat.
func (r *Registry) NoteAdopted(ctx context.Context, era uint64, nodes []placement.NodeID) error {
	_, err := r.Update(ctx, func(m *Map) error {
		for _, id := range nodes {
			if member := m.Member(id); member != nil && m.Era == era {
				member.Rejoined = false
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for {
		view, err := r.Refresh(ctx)
		if err != nil || view.Era != era {
			return err
		}
		members, revision, err := r.readUnadopted(ctx, view.Map)
		if err != nil || len(members) == 0 {
			return err
		}
		left := slices.DeleteFunc(members, func(m Member) bool { return slices.Contains(nodes, m.ID) })
		response, err := r.etcd.Txn(ctx).
			If(r.Guard(view), clientv3.Compare(clientv3.ModRevision(r.unadoptedKey()), "=", revision)).Then(r.putUnadopted(left)).Commit()
		if err != nil {
			return fmt.Errorf("writing %s: %w", r.unadoptedKey(), err)
		}
		if response.Succeeded {
			return nil
		}
	}
}
