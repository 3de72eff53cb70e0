package api

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/node/settings"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	nearlyFull = 0.9
	// manyDrops is more than a mover that is about to be started would explain.
	manyDrops = 5000
)

// census returns the current map and the exact sum of all records.
func (b *Backend) census(ctx context.Context) (*cluster.View, *record.Tally, error) {
	_, total, err := b.Router.Summaries(ctx)
	if err != nil {
		return nil, nil, err
	}
	view, err := b.Registry.Refresh(ctx)
	return view, &total, err
}

func (b *Backend) describe(m *cluster.Member, tally *record.Tally) *placerv1.Node {
	held := tally.Node(m.ID).Held()
	node := &placerv1.Node{
		Name: m.Name, Host: m.Node().HostName(), Zone: m.Node().ZoneName(), State: string(m.State), Alive: b.Gossip.Load(m).Alive,
		Capacity: m.Capacity, Bytes: held.Bytes, Objects: held.Objects, ForeignBytes: b.Gossip.Foreign(m),
		Addr: m.Addr, StoreAddr: m.StoreAddr,
	}
	if m.Down {
		node.State = "down"
	}
	return node
}

func fill(n *placerv1.Node) float64 {
	return float64(n.GetBytes()+n.GetForeignBytes()) / float64(n.GetCapacity())
}

// GetStatus implements PlacerService.
func (s Placer) GetStatus(ctx context.Context, _ *placerv1.GetStatusRequest) (*placerv1.GetStatusResponse, error) {
	view, total, err := s.census(ctx)
	if err != nil {
		return nil, err
	}
	out := &placerv1.GetStatusResponse{
		Cluster: s.Cluster, Pending: total.Pending.Objects, Held: total.Handouts,
		Replicas: uint32(view.Replicas(false)), ManagedReplicas: uint32(view.Replicas(true)),
		ManagedObjects: total.Managed.Objects, ManagedBytes: total.Managed.Bytes,
		Objects: total.Stored.Objects + total.Pending.Objects, Bytes: total.Stored.Bytes + total.Pending.Bytes,
	}
	for i := range view.Members {
		if m := &view.Members[i]; m.State != placement.Removed {
			out.Nodes = append(out.Nodes, s.describe(m, total))
			out.Drops += total.Node(m.ID).Drops.Objects
		}
	}
	slices.SortFunc(out.Nodes, func(a, b *placerv1.Node) int { return strings.Compare(a.GetName(), b.GetName()) })
	out.Imbalance = imbalance(out.Nodes)
	survival, err := s.Rebalancer.Survival(ctx, view)
	if err != nil {
		return nil, err
	}
	etcd := s.Home.EtcdHealth()
	out.Unreadable, out.Short, out.Unconfirmed, out.Extra = survival.Unreadable, survival.Short, survival.Unconfirmed, survival.Extra
	out.Survives = &placerv1.Survives{
		Nodes: uint32(max(0, survival.Copies-1)), Hosts: uint32(max(0, survival.Hosts-1)), Zones: uint32(max(0, survival.Zones-1)),
		EtcdMembers: uint32(etcd.Losses()),
	}
	out.Etcd = &placerv1.Etcd{UsedBytes: etcd.Used, QuotaBytes: etcd.Quota, Members: uint32(etcd.Members), Answering: uint32(etcd.Answering)}
	out.Warnings = append(s.warnings(view, total, survival, out), layoutWarnings(view.Map, total, survival)...)
	if err := s.showUnadopted(ctx, view, out); err != nil {
		return nil, err
	}
	return out, nil
}

func imbalance(nodes []*placerv1.Node) float64 {
	var fullest, bytes, capacity float64
	for _, n := range nodes {
		if n.GetState() == string(placement.Active) {
			fullest = max(fullest, fill(n))
			bytes += float64(n.GetBytes() + n.GetForeignBytes())
			capacity += float64(n.GetCapacity())
		}
	}
	if bytes == 0 {
		return 1
	}
	return fullest / (bytes / capacity)
}

func (s Placer) warnings(view *cluster.View, total *record.Tally, survival *rebalance.Survival, status *placerv1.GetStatusResponse) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	for _, n := range status.GetNodes() {
		switch {
		case !n.GetAlive() && s.Gossip.Running(view.Named(n.GetName())):
			warn("node %s has lost its watched disk; mount it again, or restart the node with --replace", n.GetName())
		case !n.GetAlive():
			warn("node %s is not answering", n.GetName())
		case fill(n) >= nearlyFull:
			warn("node %s is %.0f%% full", n.GetName(), 100*fill(n))
		}
	}
	if status.GetUnreadable() > 0 {
		warn(`no live node has a copy of %s; see "placerctl fsck"`, units.Count(status.GetUnreadable(), "object", ""))
	}
	if status.GetShort() > 0 {
		warn(`live nodes are short of copies of %s; see "placerctl rebalance status"`, units.Count(status.GetShort(), "object", ""))
	}
	if survival.Doubted > 0 {
		warn(`%s may be gone, since a disk or etcd has gone back in time, or a list may have been stale; `+
			`list each store afresh for "placerctl fsck --node NODE -f LIST --repair --fresh"`, units.Count(survival.Doubted, "copy", "copies"))
	}
	if etcd := status.GetEtcd(); etcd.GetAnswering() < etcd.GetMembers() {
		warn("only %d of etcd's %d members answer", etcd.GetAnswering(), etcd.GetMembers())
	}
	if !view.Settings.HadMover && total.Deleted >= manyDrops {
		warn(`%d deleted objects wait for a mover, and none has ever connected: run one or, if you remove the bytes yourself, `+
			`"placerctl config set keep-drops false"`, total.Deleted)
	}
	if err := s.Home.SpaceWarning(); err != nil {
		warn("%v", err)
	}
	return append(warnings, s.Rebalancer.Warnings(view)...)
}

// GetConfig implements PlacerService.
func (s Placer) GetConfig(ctx context.Context, in *placerv1.GetConfigRequest) (*placerv1.GetConfigResponse, error) {
	wanted := settings.All
	if in.GetName() != "" {
		one, err := settings.Find(in.GetName())
		if err != nil {
			return nil, rpc.Invalid("%v", err)
		}
		wanted = []settings.Setting{one}
	}
	view, err := s.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	out := new(placerv1.GetConfigResponse)
	for _, setting := range wanted {
		out.Settings = append(out.Settings, settingMessage(setting, view.Map))
	}
	return out, nil
}

// SetConfig implements PlacerService.
func (s Placer) SetConfig(ctx context.Context, in *placerv1.SetConfigRequest) (*placerv1.SetConfigResponse, error) {
	setting, err := settings.Find(in.GetName())
	if err != nil {
		return nil, rpc.Invalid("%v", err)
	}
	if setting.Set == nil {
		return nil, rpc.Invalid("%s was fixed when the cluster was created", setting.Name)
	}
	if in.GetTrim() && setting.Name != "replicas" {
		return nil, rpc.Invalid("trim goes with the setting replicas, not with %s", setting.Name)
	}
	view, err := s.Registry.Update(ctx, func(m *cluster.Map) error {
		if err := setting.Set(m, in.GetValue()); err != nil {
			return rpc.Invalid("%s: %v", setting.Name, err)
		}
		if in.GetTrim() {
			m.Settings.TrimmedAt = m.Tick()
		}
		if m.Recovering && !m.Settings.Paused {
			return s.checkResumable(ctx, m)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &placerv1.SetConfigResponse{Setting: settingMessage(setting, view.Map)}, nil
}

func settingMessage(s settings.Setting, m *cluster.Map) *placerv1.Setting {
	return &placerv1.Setting{Name: s.Name, Value: s.Get(m), Description: s.Description, Fixed: s.Set == nil, Automatic: s.Automatic(m)}
}
