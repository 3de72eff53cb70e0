package files

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
)

const walksAtOnce = 8

// marks is the chunks that are in use, by the start of their checksums. A clash
// only keeps a chunk too many.
type marks map[uint64]struct{}

func (m marks) add(sum client.Checksum) { m[binary.BigEndian.Uint64(sum[:])] = struct{}{} }

func (m marks) has(sum client.Checksum) bool {
	_, found := m[binary.BigEndian.Uint64(sum[:])]
	return found
}

// subtree is a page at its depth. A chunk may have the same bytes as a page.
type subtree struct {
	sum   client.Checksum
	depth int
}

// marker finds the chunks of every file.
type marker struct {
	*Store
	mu   sync.Mutex
	used marks
	// walked has the pages under which everything is marked.
	walked map[subtree]bool
	files  int
	// doubled has the names with a version in both slots.
	doubled []string
}

func (m *marker) markFiles(ctx context.Context) error {
	listed := map[string]listedSlots{}
	if err := m.listSlots(ctx, "", listed); err != nil {
		return err
	}
	for names := range slices.Chunk(slices.Sorted(maps.Keys(listed)), namesPerRead) {
		read, err := m.readListed(ctx, names, listed)
		if err != nil {
			return err
		}
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(walksAtOnce)
		for i, r := range read {
			if r.slots[r.current()] != nil {
				m.files++
			}
			if r.full() {
				m.doubled = append(m.doubled, names[i])
			}
			group.Go(func() error {
				if r.err != nil {
					return r.err
				}
				err := m.markVersion(ctx, r.slots[r.current()])
				if r.full() && isMissing(err) {
					err = nil // the newer version is incomplete, so the older one is the file
				}
				return errors.Join(err, m.markVersion(ctx, r.slots[1-r.current()]))
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (m *marker) markVersion(ctx context.Context, v *version) error {
	if v == nil {
		return nil
	}
	entered := map[subtree]bool{}
	err := m.walk(ctx, v.root, v.depth, func(r ref, depth int) (bool, error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.used.add(r.sum)
		page := subtree{r.sum, depth}
		if depth == 0 || m.walked[page] || entered[page] {
			return false, nil
		}
		entered[page] = true
		return true, nil
	})
	if err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		maps.Copy(m.walked, entered)
		return nil
	}
	if errors.Is(err, ErrDamaged) {
		// The version may have gone since, and another collection have taken its pages.
		if now, failed := m.getConfirmed(ctx, []string{v.id.Key}); failed == nil && now[0].Generation != v.id.Generation {
			return nil
		}
	}
	return fmt.Errorf("the index of %q: %w", v.Name, err)
}
