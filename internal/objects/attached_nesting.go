package objects

import (
	"context"
	"fmt"
	"sync"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/placement"
)

// If one node's store lies inside another's, two copies of an object can be one file, and a move would
// delete it. The map's addresses do not always show that, so the outer node looks for the others' markers.

// nesting has the stores that are known to lie outside this node's.
type nesting struct {
	mu      sync.Mutex
	outside map[otherStore]bool
}

type otherStore struct{ identity, url string }

// checkNesting makes the attached store unfit for as long as that of another node lies inside it.
func (s *Service) checkNesting(ctx context.Context) error {
	n := &s.nesting
	n.mu.Lock()
	defer n.mu.Unlock()
	var unknown []cluster.Member
	for _, m := range s.Registry.View().Members {
		if m.Store.Marked && m.State != placement.Removed && m.ID != s.self() && !n.outside[otherStore{m.Identity, m.Store.URL}] {
			unknown = append(unknown, m)
		}
	}
	inside := make([]bool, len(unknown))
	err := concurrently(len(unknown), requestsAtOnce, func(i int) (err error) {
		inside[i], err = s.Attached.Contains(ctx, unknown[i].Store.URL, unknown[i].Identity)
		return err
	})
	if err == nil && len(unknown) > 0 {
		err = s.Attached.CheckMarker(ctx) // an unmounted store has nothing inside it
	}
	if err != nil {
		return err
	}
	for i, m := range unknown {
		if inside[i] {
			err = fmt.Errorf("the store of node %s lies inside it; move one of the two, or remove that node", m.Name)
		} else {
			n.outside[otherStore{m.Identity, m.Store.URL}] = true
		}
	}
	s.Attached.SetUnfit(attached.HasInnerStore, err)
	return err
}
