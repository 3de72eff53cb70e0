package objects

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

const unknownCopy = "the directory does not know this copy"

// checkUnknown reports, and perhaps adopts, the copies that the directory does not account for.
func (a *audit) checkUnknown(ctx context.Context, infos []disk.Info) error {
	infos = slices.DeleteFunc(slices.Clone(infos), func(i disk.Info) bool { return a.examined[i.Name] })
	return byNamespace(infos, func(i disk.Info) placement.Namespace { return i.Namespace }, func(namespace placement.Namespace, infos []disk.Info) error {
		// A restored etcd may have an earlier use of the name. That must not hold up the rest of the recovery.
		if external, err := a.joined.Load().Home.External(ctx, namespace); err != nil {
			return err
		} else if external {
			for _, info := range infos {
				a.cannotAdopt(info, `its namespace is external; if that is an earlier use of the name, remove it with "placerctl namespace rm", and run this again`)
			}
			return nil
		}
		var adoptable []disk.Info
		err := a.offer(ctx, infos, true, func(info disk.Info, r directory.Result) {
			if r.Status != directory.Imported {
				a.refused(info, r)
			} else if a.adopt {
				adoptable = append(adoptable, info)
			} else {
				a.find("unknown", info.Name, unknownCopy, "")
			}
		})
		if err != nil || len(adoptable) == 0 {
			return err
		}
		if adoptable, err = a.adoptable(ctx, adoptable); err != nil {
			return err
		}
		return a.offer(ctx, adoptable, false, func(info disk.Info, r directory.Result) {
			if r.Status == directory.Imported {
				a.find("unknown", info.Name, unknownCopy, adopted)
			} else {
				a.refused(info, r)
			}
		})
	})
}

// refused notes the directory's answer. Any refusal but a conflict may pass.
func (a *audit) refused(info disk.Info, r directory.Result) {
	a.unfinished = a.unfinished || r.Status != directory.Conflict
	a.cannotAdopt(info, r.Reason)
}

// ByStore sorts the members that answer into those that have ever been given an object, and the others.
func (s *Service) ByStore(ctx context.Context, members []cluster.Member) (with []cluster.Member, without []placement.NodeID) {
	answers := make([]*peerpb.DescribeResponse, len(members))
	var wg sync.WaitGroup
	for i := range members {
		wg.Go(func() {
			m := &members[i]
			// A node that fails has a nil answer, and is in neither list.
			answers[i], _ = s.holderOn(m).Describe(ctx, &peerpb.DescribeRequest{Identity: m.Identity, Namespace: string(placement.DefaultNamespace)})
		})
	}
	wg.Wait()
	for i, m := range members {
		if answers[i].GetHasStore() {
			with = append(with, m)
		} else if answers[i] != nil {
			without = append(without, m.ID)
		}
	}
	return with, without
}

func (a *audit) cannotAdopt(info disk.Info, reason string) {
	a.find("unknown", info.Name, unknownCopy+", and it cannot be adopted: "+reason, "")
}

// offer tells the directory of copies of one namespace, and calls unknown for
// those that are news to it. A copy that is being dropped is either gone from the
// store, or its task is still in the record, so it never comes back this way.
func (a *audit) offer(ctx context.Context, infos []disk.Info, dryRun bool, unknown func(disk.Info, directory.Result)) error {
	a.settling.Lock()
	defer a.settling.Unlock()
	gone := func(i disk.Info) bool {
		position, held, err := a.Store.Position(i.Name)
		return err != nil || !held || position != i.Position
	}
	infos = slices.DeleteFunc(infos, gone)
	if len(infos) == 0 {
		return nil
	}
	self := []placement.NodeID{a.self()}
	results, _, err := a.apply(ctx, &directory.Request{
		Verb: directory.Import, Namespace: infos[0].Namespace, Managed: true, DryRun: dryRun,
		Items: each.Map(infos, func(i disk.Info) directory.Item {
			return directory.Item{Key: i.Key, Size: i.Size, Checksum: i.Checksum[:], Generation: record.Position(i.Position), Nodes: self}
		}),
	})
	for i, r := range results {
		if r.Status != directory.Exists {
			unknown(infos[i], r)
		}
	}
	return err
}

// adoptable returns the copies that are whole, and of the latest generation that any disk has.
func (a *audit) adoptable(ctx context.Context, infos []disk.Info) (good []disk.Info, err error) {
	disks := &search{
		Service: a.Service, view: a.Registry.View(), found: map[placement.Key]directory.Result{},
		request: locateRequest(infos[0].Namespace, each.Map(infos, func(i disk.Info) placement.Key { return i.Key })),
	}
	disks.ask(ctx, disks.everybody)
	for _, info := range infos {
		switch err := a.checkOwn(info.Name, info.Checksum[:], unpaced(ctx)); {
		case isBad(err):
			a.cannotAdopt(info, err.Error())
		case err != nil:
			return nil, err
		case !bytes.Equal(disks.found[info.Key].Checksum, info.Checksum[:]):
			a.cannotAdopt(info, "another node has later bytes under that key")
		default:
			good = append(good, info)
		}
	}
	return good, nil
}
