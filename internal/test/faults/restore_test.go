//go:build linux

package faults

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/placer/placer/client"
	placercluster "github.com/placer/placer/cluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const repairedChunksLost = "restores: chunks lost that had been repaired elsewhere"

// backup is a copy of a node's data dir, and of its part of the model store.
type backup struct {
	node, dir string
	chunks    map[copyName]uint64
	// objects are the managed keys that had been picked by then.
	objects []string
}

// mayHave reports whether a restore may have brought back a managed object. b may be nil.
func (b *backup) mayHave(node, namespace, key string) bool {
	return b != nil && b.node == node && (slices.Contains(tenantNames, namespace) || slices.Contains(b.objects, key))
}

// lacks returns those of some stored records that count on a copy which the backup does not have.
func (b *backup) lacks(records []client.Record) []client.Record {
	return slices.DeleteFunc(slices.Clone(records), func(r client.Record) bool {
		return !slices.Contains(r.Nodes, b.node) ||
			r.Namespace == chunks && b.chunks[copyName{r.Key, b.node}] == r.Size || r.Namespace == objects && b.mayHave(b.node, objects, r.Key)
	})
}

// restoreNode takes a backup, lets the node gain copies, and starts it from the backup.
func restoreNode(_ context.Context, r *run, b blow) string {
	node, dataDir := r.nodes[b.node], r.dataDirs[b.node]
	saved := &backup{node: node.name, dir: r.t.TempDir()}
	node.whileDown(func() {
		saved.chunks = r.store.held()
		r.replaceDir(saved.dir, dataDir)
		saved.objects = r.keyspaces[objects].keys()
	})
	// Clients may delete what the node has gained just before the restore, which is then done again.
	did := restore
	r.await("restoring "+node.name, func(context.Context) error {
		r.await("the wait for the backup to age", func(ctx context.Context) error { return r.checkOutdated(ctx, saved, dataDir) })
		var lostChunks, lostObjects []client.Record
		var lastRollback uint64
		r.await("reading the map", func(ctx context.Context) (err error) {
			lastRollback, err = r.rolledBackAt(ctx, node.name)
			return err
		})
		node.whileDown(func() {
			if b.fault == restoreAfterRepair && r.awaitRepair(saved) {
				did = restoreAfterRepair
			}
			r.backup.Store(saved)
			r.replaceDir(dataDir, saved.dir)
			lostChunks = saved.lacks(r.countRealCopies(r.store.restore(node.name, saved.chunks)))
			r.await("listing objects", func(ctx context.Context) error {
				records, err := r.list(ctx, objects, client.ListOptions{State: client.StateStored})
				lostObjects = saved.lacks(records)
				return err
			})
		})
		// Until the node has started, nothing can know that a copy which a mover really made has gone. From then on there is no excuse.
		r.await("the wait for placer to notice the restore", func(ctx context.Context) error {
			if at, err := r.rolledBackAt(ctx, node.name); err != nil || at == lastRollback {
				return errors.Join(errors.New("the map does not say that the disk has gone back in time"), err)
			}
			return nil
		})
		r.countRealCopies(nil)
		r.counts.add("restores: chunks lost", len(lostChunks))
		r.counts.add("restores: managed copies lost", len(lostObjects))
		r.counts.add(repairedChunksLost, r.countRepaired(lostChunks))
		if len(lostChunks) == 0 || len(lostObjects) == 0 {
			return fmt.Errorf("the restore lost %d chunks and %d managed copies", len(lostChunks), len(lostObjects))
		}
		return nil
	})
	return did
}

func (r *run) replaceDir(dir, with string) {
	if err := errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(with))); err != nil {
		r.violation("copying a data dir: %w", err)
	}
}

// checkOutdated wants the node to have copies of both kinds that the backup lacks,
// and etcd to have a higher counter, without which placer cannot tell the two apart.
func (r *run) checkOutdated(ctx context.Context, saved *backup, dataDir string) error {
	for _, namespace := range []string{chunks, objects} {
		records, err := r.list(ctx, namespace, client.ListOptions{State: client.StateStored})
		if err != nil {
			return err
		}
		if len(saved.lacks(records)) < 2 {
			return fmt.Errorf("%s has gained too few %s", saved.node, namespace)
		}
	}
	old, err := readIdentity(saved.dir)
	if err != nil {
		return err
	}
	current, err := readIdentity(dataDir)
	if err != nil {
		return err
	}
	recorded, err := r.recordedCounter(ctx, old.Node)
	if err == nil && (recorded <= old.Counter || current.Counter < recorded) {
		err = fmt.Errorf("the counter of %s is %d in its backup, %d on its disk and %d in etcd", saved.node, old.Counter, current.Counter, recorded)
	}
	return err
}

// identity is as in docs/formats.md.
type identity struct {
	Node    string
	Counter uint64
}

func readIdentity(dataDir string) (id identity, _ error) {
	data, err := os.ReadFile(filepath.Join(dataDir, "node.json"))
	if err == nil {
		err = json.Unmarshal(data, &id)
	}
	return id, err
}

func (r *run) recordedCounter(ctx context.Context, node string) (uint64, error) {
	var recorded identity
	err := r.readEtcd(ctx, "disks/"+node, &recorded)
	return recorded.Counter, err
}

func (r *run) rolledBackAt(ctx context.Context, node string) (uint64, error) {
	var m placercluster.Map
	err := r.readEtcd(ctx, "map", &m)
	for _, member := range m.Members {
		if member.Name == node {
			return member.RolledBackAt, nil
		}
	}
	return 0, errors.Join(fmt.Errorf("the map lacks %s", node), err)
}

// readEtcd decodes the JSON under one of the cluster's keys, if it exists.
func (r *run) readEtcd(ctx context.Context, key string, into any) error {
	ctx, cancel := context.WithTimeout(ctx, chance)
	defer cancel()
	leader := slices.Index(r.members, r.leader(ctx))
	if leader < 0 {
		return errors.New("etcd has no leader")
	}
	response, err := etcdserverpb.NewKVClient(r.etcd[leader]).Range(ctx, &etcdserverpb.RangeRequest{Key: []byte("/placer/default/" + key)})
	for _, kv := range response.GetKvs() {
		err = json.Unmarshal(kv.Value, into)
	}
	return err
}

// awaitRepair reports whether the node was marked down, and chunks that the backup lacks were repaired, before its chance passed.
func (r *run) awaitRepair(saved *backup) bool {
	ctx, cancel := context.WithTimeout(r.ctx, chance)
	defer cancel()
	return persist(ctx, func(ctx context.Context) bool {
		status, _ := r.placer.GetStatus(ctx, &placerv1.GetStatusRequest{}) // other faults may be in the way
		records, _ := r.list(ctx, chunks, client.ListOptions{State: client.StateStored})
		lacked := saved.lacks(records)
		return 2*r.countRepaired(lacked) >= len(lacked) && records != nil &&
			slices.ContainsFunc(status.GetNodes(), func(n *placerv1.Node) bool { return n.GetName() == saved.node && n.GetState() == "down" })
	})
}

func (r *run) countRepaired(records []client.Record) int {
	return len(slices.DeleteFunc(slices.Clone(records), func(record client.Record) bool { return len(record.Nodes) <= r.plan.replicas }))
}
