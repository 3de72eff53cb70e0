package objects

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"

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
	keys := make([]placement.Key, len(puts))
	for i, p := range puts {
		p.attached, keys[i] = true, p.item.Key
	}
	if err := s.Registry.CheckNames(ctx, namespace, len(keys), func(i int) placement.Key { return keys[i] }); err != nil {
		return err
	}
	return s.checkUnrecorded(ctx, namespace, keys)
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

// checkUnrecorded fails if a store that awaits adoption has a file for one of the keys, and the directory
// does not know it. A put would overwrite that file, and a get would call it missing.
func (s *Service) checkUnrecorded(ctx context.Context, namespace placement.Namespace, keys []placement.Key) error {
	c, view := s.joined.Load(), s.Registry.View()
	if c == nil || len(keys) == 0 {
		return nil
	}
	shares := map[placement.NodeID][][]byte{}
	for i := range view.Members {
		// A node that is away takes no puts either.
		if m := &view.Members[i]; m.Store.Unadopted && m.State != placement.Removed && c.Gossip.Load(m).Alive {
			shares[m.ID] = each.Map(keys, func(key placement.Key) []byte { return []byte(key.Binary()) })
		}
	}
	var mu sync.Mutex
	var refusal error
	byNode(shares, func(id placement.NodeID, keys [][]byte) {
		m := view.Member(id)
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		response, err := s.holderOn(m).FindUnrecorded(ctx, &peerpb.DescribeRequest{Identity: m.Identity, Namespace: string(namespace), Keys: keys})
		mu.Lock()
		defer mu.Unlock()
		if len(response.GetKeys()) > 0 {
			name, _ := nameOf(namespace, response.GetKeys()[0]) // it is one of those asked for
			refusal = rpc.WithReason(status.Errorf(codes.FailedPrecondition,
				`the store of node %s has a file for key %q that the directory does not know; run "placerctl fsck --adopt"`, m.Name, name.Key), rpc.ReasonUnadopted, nil)
		} else if err != nil && refusal == nil {
			refusal = errorOn(m, err)
		}
	})
	return refusal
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
		Status: directory.Stored, Size: p.result.Size, ExternalChecksum: p.result.ExternalChecksum, Holders: p.result.Holders,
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
