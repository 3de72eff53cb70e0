package objects

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// admit decides where some puts go, and refuses keys that are not theirs to take.
func (s *Service) admit(ctx context.Context, namespace placement.Namespace, puts []*put) error {
	toAttached, err := s.goesToAttached(ctx, namespace, puts)
	if err != nil {
		return err
	}
	if !toAttached {
		return s.checkFree(ctx, namespace, puts)
	}
	for _, p := range puts {
		p.attached = true
	}
	return s.AdmitExternal(ctx, namespace, each.Map(puts, func(p *put) directory.Item { return p.item }))
}

// AdmitExternal comes before keys of an external namespace are reserved or placed. It refuses those that
// an attached store could not hold, or that would take the name of a file which awaits adoption.
func (s *Service) AdmitExternal(ctx context.Context, namespace placement.Namespace, items []directory.Item) error {
	c, view := s.joined.Load(), s.Registry.View()
	if stores, _ := view.Stores(); stores == 0 || len(items) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if managed, err := c.Home.Managed(ctx, namespace); err != nil || managed {
		return err // the directory refuses the call
	}
	keys := each.Map(items, func(i directory.Item) placement.Key { return i.Key })
	bare, err := view.CheckNames(namespace, keys)
	if err != nil {
		return err
	}
	unadopted := view.UnadoptedStores()
	if bare && view.BareNamespace == "" && len(unadopted) > 0 {
		return errAwaitsAdoption(unadopted[0], "NAMESPACE", "may have files, and it is not known yet which namespace they belong to")
	}
	if bare {
		if err := s.Registry.UseBare(ctx, namespace); err != nil {
			return err
		}
	}
	// A store that is away is given no key, so its files are safe.
	return s.checkUnrecorded(ctx, namespace, keys, slices.DeleteFunc(unadopted, func(m *cluster.Member) bool { return !c.Gossip.Load(m).Alive }))
}

// errAwaitsAdoption is worth a retry only while the node is still finding out what its store has.
func errAwaitsAdoption(m *cluster.Member, namespace placement.Namespace, what string) error {
	if m.StoreUnchecked() {
		return rpc.NotApplied(fmt.Errorf("the store of node %s %s; the node is still comparing it with the directory", m.Name, what))
	}
	return rpc.WithReason(status.Errorf(codes.FailedPrecondition, `the store of node %s %s; run "placerctl -n %s fsck --adopt"`, m.Name, what, namespace), rpc.ReasonUnadopted, nil)
}

// goesToAttached is true for an external namespace, and for a new one if every node has a store.
func (s *Service) goesToAttached(ctx context.Context, namespace placement.Namespace, puts []*put) (bool, error) {
	c := s.joined.Load()
	if c == nil {
		return false, errNotJoined
	}
	with, without := s.Registry.View().Stores()
	if with == 0 || s.MustBeManaged != nil && slices.ContainsFunc(puts, func(p *put) bool { return s.MustBeManaged(namespace, p.item.Key.String()) }) {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	kind, err := c.Home.Kind(ctx, namespace)
	return kind == directory.External || kind == "" && without == 0, err
}

// checkUnrecorded fails if one of some stores has a file for one of the keys, and the directory
// does not know it. A put would overwrite that file, and a get would call it missing.
func (s *Service) checkUnrecorded(ctx context.Context, namespace placement.Namespace, keys []placement.Key, members []*cluster.Member) error {
	if len(members) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if managed, err := s.joined.Load().Home.Managed(ctx, namespace); err != nil || managed {
		return err
	}
	binaryKeys := each.Map(keys, func(key placement.Key) []byte { return []byte(key.Binary()) })
	return concurrently(len(members), requestsAtOnce, func(i int) error {
		m := members[i]
		ctx, cancel := s.whileAlive(ctx, m)
		defer cancel()
		response, err := s.holderOn(m).FindUnrecorded(ctx, &peerpb.DescribeRequest{Identity: m.Identity, Namespace: string(namespace), Keys: binaryKeys})
		if err != nil {
			return status.Errorf(codes.Unavailable, "a store that awaits adoption may have the key, and cannot be asked: %s", status.Convert(errorOn(m, causeOf(ctx, err))).Message())
		}
		if len(response.GetKeys()) == 0 {
			return nil
		}
		name, _ := nameOf(namespace, response.GetKeys()[0]) // it is one of those asked for
		return errAwaitsAdoption(m, namespace, fmt.Sprintf("has a file for key %q that the directory does not know", name.Key))
	})
}

// checkHits has a holder vouch for each external object that the directory says exists. Its record may
// have no checksum, and anybody may have deleted its files. It returns the puts that must reserve again.
func (s *Service) checkHits(ctx context.Context, view *cluster.View, namespace placement.Namespace, puts []*put) (again []*put) {
	hits := slices.DeleteFunc(slices.Clone(puts), func(p *put) bool { return !p.attached || p.result.Status != directory.Exists })
	lacking := make([]bool, len(hits))
	_ = concurrently(len(hits), requestsAtOnce, func(i int) error { // failures are in the results
		lacking[i] = s.checkHit(ctx, view, namespace, hits[i])
		return nil
	})
	for i, p := range hits {
		if lacking[i] {
			again = append(again, p)
		}
	}
	return again
}

// checkHit reports whether every holder lacks the object, and has told the directory so.
func (s *Service) checkHit(ctx context.Context, view *cluster.View, namespace placement.Namespace, p *put) (lacking bool) {
	o, err := s.objectAt(disk.Name{Namespace: namespace, Key: p.item.Key}, directory.Result{
		Status: directory.Stored, Size: p.result.Size, ExternalChecksum: p.result.ExternalChecksum, Holders: p.result.Holders, Doubted: p.result.Doubted,
	}, view)
	for i := 0; o != nil && i < len(o.holders); i++ {
		found, failure := s.examineOn(ctx, view.Member(o.holders[i]), o, false)
		switch {
		case failure != nil:
			err = failure
		case bytes.Equal(found.GetSha256(), p.item.Checksum):
			p.result.ExternalChecksum = p.item.Checksum
			return false
		case len(found.GetSha256()) > 0:
			p.result.Status, p.result.Reason = directory.Conflict, fmt.Sprintf("the key holds other bytes: %d of them, with SHA-256 %x", o.Size, found.GetSha256())
			return false
		}
	}
	p.attempts++
	p.result = directory.Result{Status: directory.Unavailable, Reason: "its holders keep losing their copies"}
	if err != nil {
		p.result.Reason = "it is recorded, but no holder can show its copy: " + status.Convert(err).Message()
	}
	return err == nil && p.attempts < putAttempts
}
