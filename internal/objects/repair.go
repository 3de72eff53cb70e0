package objects

import (
	"context"
	"errors"
	"slices"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/placement"
)

// What was done about a finding.
const (
	repaired  = "repaired"
	repairing = "repairing"
	forgotten = "forgotten"
	adopted   = "adopted"
)

// fault is a copy that the directory counts on, and that this node cannot give.
type fault struct {
	*Object
	cause error
	// seenAt is the store's position for the key when the copy was found bad.
	seenAt uint64
	action string
}

// recordIsOld reports whether the disk is right and the record old, as after a restore of etcd.
func (f *fault) recordIsOld() bool {
	return errors.Is(f.cause, errOtherBytes) && f.seenAt > f.Generation
}

// suspect queues a copy to be examined. If too many wait, the next read or the scrub finds it.
func suspect(queue chan<- disk.Name, name disk.Name) {
	select {
	case queue <- name:
	default:
	}
}

func (s *Service) repairSuspects(ctx context.Context, queue <-chan disk.Name, examine func(context.Context, []disk.Name) error) {
	s.repeat(ctx, "repairing a bad copy", 0, func(ctx context.Context) error {
		var names []disk.Name
		select {
		case name := <-queue:
			names = append(names, name)
		case <-ctx.Done():
			return nil
		}
		for range len(queue) {
			if name := <-queue; !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
		return examine(ctx, names)
	})
}

// examine checks some of this node's copies in full, and reports those that are
// bad although the directory counts on them.
func (s *Service) examine(ctx context.Context, names []disk.Name, repair bool, report func(*fault)) error {
	return byNamespace(names, func(n disk.Name) placement.Namespace { return n.Namespace }, func(_ placement.Namespace, names []disk.Name) error {
		s.repairing.Lock()
		defer s.repairing.Unlock()
		faults, err := s.faultsAmong(ctx, names)
		if err == nil && repair {
			err = s.repair(ctx, faults)
		}
		for _, f := range faults {
			if f.action != "" {
				s.Log.Warn("a copy was bad", "namespace", f.Namespace, "key", f.Key.String(), "cause", f.cause, "action", f.action)
			}
			report(f)
		}
		return err
	})
}

// held returns, for each name of one namespace, the object if this node is its holder.
func (s *Service) held(ctx context.Context, names []disk.Name) ([]*Object, error) {
	results, view, err := s.apply(ctx, locateRequest(names[0].Namespace, each.Map(names, func(n disk.Name) placement.Key { return n.Key })))
	if err != nil {
		return nil, err
	}
	objects := make([]*Object, len(names))
	for i, r := range results {
		if r.Status == directory.Stored && r.Checksum != nil && slices.Contains(r.Holders, s.self()) {
			if objects[i], err = s.objectAt(names[i], r, view); err != nil {
				return nil, err
			}
		}
	}
	return objects, nil
}

// faultsAmong asks the directory before and after it looks at the disk, so that
// a move or a delete meanwhile is not taken for damage.
func (s *Service) faultsAmong(ctx context.Context, names []disk.Name) ([]*fault, error) {
	before, err := s.held(ctx, names)
	if err != nil {
		return nil, err
	}
	var bad []*fault
	for _, o := range slices.DeleteFunc(before, func(o *Object) bool { return o == nil }) {
		f := &fault{Object: o}
		if f.seenAt, _, err = s.Store.Position(o.Name); err != nil {
			return nil, err
		}
		f.cause = s.checkOwn(o.Name, o.Checksum[:], unpaced(ctx))
		if isBad(f.cause) {
			bad = append(bad, f)
		} else if f.cause != nil {
			return nil, f.cause
		}
	}
	if len(bad) == 0 {
		return nil, nil
	}
	after, err := s.held(ctx, each.Map(bad, func(f *fault) disk.Name { return f.Name }))
	if err != nil {
		return nil, err
	}
	var faults []*fault
	for i, f := range bad {
		if after[i] != nil && after[i].Generation == f.Generation && s.unchanged(f.Name, f.seenAt) {
			f.Object, faults = after[i], append(faults, f)
		}
	}
	return faults, nil
}

func (s *Service) unchanged(name disk.Name, position uint64) bool {
	now, _, err := s.Store.Position(name)
	return err == nil && now == position
}

func unpaced(ctx context.Context) func(int) error { return func(int) error { return ctx.Err() } }

// checkOwn reads a copy's header and, if there is a pace, all of it.
func (s *Service) checkOwn(name disk.Name, checksum []byte, pace func(bytes int) error) error {
	c, err := s.openOwn(name, checksum)
	if err != nil {
		return err
	}
	defer c.Close()
	if pace == nil {
		return nil
	}
	return c.Verify(pace)
}

// repair writes bad copies again from the other holders, and from their own good
// blocks. Where that fails, the directory stops counting on them, so that the
// rebalancer makes another or the object shows as lost. The bad bytes then stay.
func (s *Service) repair(ctx context.Context, faults []*fault) error {
	var transfers []transfer
	for _, f := range faults {
		f.Position = max(f.Generation, f.seenAt)
		if len(f.holders) > 1 && !f.recordIsOld() {
			transfers = append(transfers, transfer{f.Object, func(err error) {
				if err == nil {
					f.action = repaired
				}
			}})
		}
	}
	s.transfer(ctx, transfers)

	s.settling.Lock()
	defer s.settling.Unlock()
	left := slices.DeleteFunc(slices.Clone(faults), func(f *fault) bool { return f.action != "" || !s.unchanged(f.Name, f.seenAt) })
	if len(left) == 0 {
		return nil
	}
	self := []placement.NodeID{s.self()}
	results, _, err := s.apply(ctx, &directory.Request{
		Verb: directory.Forget, Namespace: left[0].Namespace, Managed: true,
		Items: each.Map(left, func(f *fault) directory.Item {
			return directory.Item{Key: f.Key, Generation: record.Position(f.Generation), Nodes: self}
		}),
	})
	for i := range results {
		left[i].action = forgotten // or that generation of the key has ended meanwhile, which comes to the same
	}
	return err
}
