package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/placer/placer/placement"
)

// Open reads the cluster's map. If neither etcd nor this node has ever known the
// cluster, it creates it from first, whose ID and version it fills in. It is
// safe to repeat, and to run on many nodes at once.
func (r *Registry) Open(ctx context.Context, first Map) (*View, error) {
	view, err := r.Refresh(ctx)
	if !errors.Is(err, errNoCluster) {
		return view, err
	}
	first.ID, first.Version = rand.Text(), 1
	// Nothing at all may be under the prefix: logs without a map are a damaged
	// cluster, not room for a new one.
	if _, err := r.store(ctx, &first, noKeysUnder(r.Prefix())); err != nil {
		return nil, err
	}
	view, err = r.Refresh(ctx)
	if errors.Is(err, errNoCluster) {
		return nil, r.wrongEtcd("has keys under %s but no map", r.Prefix())
	}
	return view, err
}

// Declaration is what a node says of itself when it starts.
type Declaration struct {
	// Name counts only the first time; after that the node keeps the name it has.
	Name string
	// Host is the machine that the node runs on, and FileSystem tells apart those that it has.
	Host, FileSystem string
	// EtcdMember means that a member of etcd runs in the node's process.
	EtcdMember bool
	// Zone and Capacity take effect when they differ from the last declared
	// ones. Left empty, they keep what the map has.
	Zone     string
	Capacity uint64
	// Class replaces the one in the map, unless it is empty. A forgotten flag thus moves no copies.
	Class string
	// DefaultCapacity is for a new node that declares none.
	DefaultCapacity uint64

	Addr, GossipAddr, HTTPAddr, StoreAddr string
	// StoreURL and StorePath are empty unless a store is attached.
	StoreURL, StorePath string

	// Replace removes a node of the same name and another identity, whose copies
	// are then lost. It also lets a removed node join as a new one. It is the
	// flag's number, or 0, and acts only if [Map.CheckReplace] agrees.
	Replace uint
}

// Register adds this node to the map, or updates its entry. It is safe to repeat.
func (r *Registry) Register(ctx context.Context, d Declaration) (placement.NodeID, error) {
	var id placement.NodeID
	_, err := r.Update(ctx, func(m *Map) error {
		member, err := r.declare(m, d)
		if err == nil {
			member.Starts++
			id = member.ID
		}
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("joining cluster %q: %w", r.name, err)
	}
	r.setRegistered(id)
	return id, nil
}

func (r *Registry) setRegistered(id placement.NodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.registered = id
}

// declare makes this node's entry in m agree with d.
func (r *Registry) declare(m *Map, d Declaration) (*Member, error) {
	own := r.dir.who()
	forgotten := m.Era > 0 && own.Cluster == m.ID && m.find(func(m *Member) bool { return m.Identity == own.Node }) == nil
	member, err := findOrAdd(m, own.Node, d)
	if err != nil {
		return nil, err
	}
	member.Rejoined = member.Rejoined || forgotten && !r.dir.renewed
	if d.Capacity != 0 && d.Capacity != member.DeclaredCapacity {
		member.Capacity, member.DeclaredCapacity = d.Capacity, d.Capacity
	}
	if d.Zone != "" && d.Zone != member.DeclaredZone {
		member.Zone, member.DeclaredZone = d.Zone, d.Zone
	}
	member.Class = cmp.Or(d.Class, member.Class)
	member.Host, member.FileSystem, member.EtcdMember = d.Host, d.FileSystem, d.EtcdMember
	member.Addr, member.GossipAddr, member.HTTPAddr, member.StoreAddr = d.Addr, d.GossipAddr, d.HTTPAddr, d.StoreAddr
	m.declareStore(member, d.StoreURL, d.StorePath)
	member.Replace, member.Etcd = d.Replace, r.etcdDigest()
	return member, m.checkOwnStore(member)
}

// findOrAdd finds or makes the entry of the node with an identity.
func findOrAdd(m *Map, identity string, d Declaration) (*Member, error) {
	if member := m.find(func(m *Member) bool { return m.Identity == identity && m.State != placement.Removed }); member != nil {
		return member, nil
	}
	if removed := m.find(func(m *Member) bool { return m.Identity == identity }); removed != nil && d.Replace == 0 {
		return nil, reject("this data dir belongs to node %q, which was removed; pass --replace to join as a new node, which is credited with no copies and deletes none", removed.Name)
	}
	if err := m.CheckReplace(d.Name, identity, d.Replace); err != nil && d.Replace > 0 {
		return nil, err
	}
	newcomer := Member{Identity: identity, Name: d.Name, Zone: d.Zone, Host: d.Host, Capacity: d.DefaultCapacity}
	old := m.Named(d.Name)
	if old == nil {
		return m.Add(newcomer), nil
	}
	if d.Replace == 0 {
		return nil, reject("the name %q belongs to a node with another data dir; "+
			"use that data dir, choose another --name, or pass --replace if its disk is gone", d.Name)
	}
	old.State = placement.Removed
	group := old.Group
	newcomer.Class = old.Class
	if newcomer.Zone == "" {
		newcomer.Zone = old.Zone
	}
	member := m.Add(newcomer)
	member.Group = group     // so that it wins the same slots
	member.HasDropped = true // a list under its name may be of the old disk
	return member, nil
}
