package objects

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/placement"
)

// After a recovery, a node's disk may hold objects that the directory lacks,
// until the node is adopted. The checks here keep such a key from passing for absent or free.

// unadoptedTimeout is how long an unadopted node may take to say what it holds.
const unadoptedTimeout = 5 * time.Second

// Unadopted returns the nodes that may hold unrecorded objects of a namespace, or of any if it is empty.
func (s *Service) Unadopted(ctx context.Context, view *cluster.View, namespace placement.Namespace) ([]cluster.Member, error) {
	if s.Registry.KnownAdopted(view.Map) {
		return nil, nil
	}
	if namespace != "" {
		if external, err := s.joined.Load().Home.External(ctx, namespace); err != nil || external {
			return nil, err
		}
	}
	// A cluster that only coordinates has no reason to adopt its nodes.
	if used, err := s.anyManaged(ctx); err != nil || !used && !s.Store.Exists() {
		return nil, err
	}
	return s.Registry.Unadopted(ctx, view.Map)
}

// ListingCheck is called before a listing of a namespace, or of all if it is
// empty. After the listing, check fails if it may have left out managed objects.
func (s *Service) ListingCheck(ctx context.Context, namespace placement.Namespace) (check func() error, err error) {
	before := s.Registry.View()
	members, err := s.Unadopted(ctx, before, namespace)
	return func() error {
		if now := s.Registry.View(); now.Era != before.Era {
			if members, err = s.Unadopted(ctx, now, namespace); err != nil {
				return err
			}
		}
		if len(members) > 0 {
			return errUnadopted("the listing may be incomplete", members)
		}
		return nil
	}, err
}

// locateAdopted is [Service.locate], but fails for a key that the directory lacks
// and that one of the nodes from unadopted may have.
func (s *Service) locateAdopted(ctx context.Context, request *directory.Request, unadopted func(*cluster.View) ([]cluster.Member, error)) (Located, error) {
	var checked *cluster.View
	if view := s.Registry.View(); view != nil && s.Registry.KnownAdopted(view.Map) {
		checked = view
	}
	for {
		located, err := s.locate(ctx, s.applyVerified, request, false)
		if err != nil || located.View.Era == 0 || checked != nil && checked.Era == located.View.Era {
			return located, err
		}
		absent := unrecorded(request.Items, located.Results)
		if len(absent) == 0 {
			return located, nil
		}
		members, err := unadopted(located.View)
		if err == nil {
			err = s.checkDisks(ctx, located.View, members, request.Namespace, absent, "nobody can say yet whether key %q exists")
		}
		if err != nil {
			return Located{}, err
		}
		if len(members) == 0 && !s.Registry.KnownAdopted(located.View.Map) {
			return located, nil // the namespace is external
		}
		// A node may have been adopted since the directory answered, so ask it again.
		checked = located.View
	}
}

// checkFree refuses puts of new keys under which an unadopted node may hold other bytes.
func (s *Service) checkFree(ctx context.Context, namespace placement.Namespace, puts []*put) error {
	view := s.Registry.View()
	if view == nil || s.Registry.KnownAdopted(view.Map) {
		return nil
	}
	items := slices.DeleteFunc(each.Map(puts, func(p *put) directory.Item { return p.item }), namesItsBytes)
	if len(items) == 0 {
		return nil
	}
	members, err := s.Registry.Unadopted(ctx, view.Map)
	if err != nil || len(members) == 0 {
		return err
	}
	results, view, err := s.apply(ctx, locateRequest(namespace, each.Map(items, func(i directory.Item) placement.Key { return i.Key })))
	if err != nil {
		return err
	}
	return s.checkDisks(ctx, view, members, namespace, unrecorded(items, results), "key %q cannot be put yet, as it may hold other bytes")
}

// namesItsBytes reports whether a key ends in the SHA-256 of its object, so that it is not in use for other bytes.
func namesItsBytes(item directory.Item) bool {
	return strings.HasSuffix(item.Key.String(), hex.EncodeToString(item.Checksum))
}

// unrecorded returns the items of which the directory knows no finished put.
func unrecorded(items []directory.Item, results []directory.Result) (absent []directory.Item) {
	for i, r := range results {
		if r.Status != directory.Stored && r.Status != directory.Lost {
			absent = append(absent, items[i])
		}
	}
	return absent
}

// checkDisks fails unless all the members answer, and none has an item's key
// with another checksum than the item's. refusal is a format for the key.
func (s *Service) checkDisks(ctx context.Context, view *cluster.View, members []cluster.Member, namespace placement.Namespace, items []directory.Item, refusal string) error {
	if len(members) == 0 || len(items) == 0 {
		return nil
	}
	disks := &search{Service: s, view: view, request: &directory.Request{Namespace: namespace, Items: items}, found: map[placement.Key]directory.Result{}}
	disks.unanswered = slices.ContainsFunc(members, func(m cluster.Member) bool { return !s.isSelf(&m) && !s.joined.Load().Gossip.Running(&m) })
	if !disks.unanswered {
		ctx, cancel := context.WithTimeout(ctx, unadoptedTimeout)
		defer cancel()
		ids := each.Map(members, func(m cluster.Member) placement.NodeID { return m.ID })
		disks.ask(ctx, func(placement.Key) []placement.NodeID { return ids })
	}
	for _, item := range items {
		if held, found := disks.found[item.Key]; disks.unanswered || found && !bytes.Equal(held.Checksum, item.Checksum) {
			return errUnadopted(fmt.Sprintf(refusal, item.Key), members)
		}
	}
	return nil
}
