package teststore

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"

	"github.com/placer/placer/client"
)

// MeanSize is about the mean size of [Objects].
const MeanSize = 64 << 10

// Objects returns n objects with log-normal sizes, the same on every run.
func Objects(prefix string, n int) []client.Object {
	random := rand.New(rand.NewPCG(1, uint64(n)))
	objects := make([]client.Object, n)
	for i := range objects {
		objects[i] = client.Object{Key: fmt.Sprint(prefix, i), Size: 1 + uint64(MeanSize*math.Exp(random.NormFloat64()-0.5))}
	}
	return objects
}

// Keys returns the objects' keys.
func Keys(objects []client.Object) []string {
	keys := make([]string, len(objects))
	for i, o := range objects {
		keys[i] = o.Key
	}
	return keys
}

// List returns a line with the key and size of each object, as placerctl reads them.
func List(objects []client.Object) string {
	var text strings.Builder
	for _, o := range objects {
		fmt.Fprintln(&text, o.Key, o.Size)
	}
	return text.String()
}

// Upload puts a reserved object on its holders.
func (s *Store) Upload(namespace string, p client.Placement) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, node := range p.Nodes {
		s.set(s.file(object{namespace, p.Key}, node), p.Generation, p.Size, p.Generation)
	}
}

// Ensure reserves, uploads and commits until every object is stored, and returns their generations.
func (s *Store) Ensure(ctx context.Context, c *client.Client, namespace string, objects []client.Object) (map[string]uint64, error) {
	generations := map[string]uint64{}
	for len(objects) > 0 {
		placements, err := c.Reserve(ctx, namespace, objects)
		if err != nil {
			return nil, err
		}
		var uploaded, stale []client.Object
		var reservations []client.Reservation
		for i, p := range placements {
			switch generations[p.Key] = p.Generation; p.Status {
			case client.Exists:
			case client.Reserved, client.Pending:
				s.Upload(namespace, p)
				uploaded, reservations = append(uploaded, objects[i]), append(reservations, client.Reservation{Key: p.Key, Generation: p.Generation})
			default:
				return nil, fmt.Errorf("reserving %s: %s", p.Key, p.Status)
			}
		}
		outcomes, err := c.Commit(ctx, namespace, reservations)
		if err != nil {
			return nil, err
		}
		for i, o := range outcomes {
			if o.Status != client.Committed {
				stale = append(stale, uploaded[i])
			}
		}
		objects = stale
	}
	return generations, nil
}

// Write is Ensure, after which the objects must survive until Delete. The two
// must not run at once for one key.
func (s *Store) Write(ctx context.Context, c *client.Client, namespace string, objects []client.Object) error {
	generations, err := s.Ensure(ctx, c, namespace, objects)
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, generation := range generations {
		s.kept[object{namespace, key}] = generation
	}
	return err
}

// Delete deletes records, and leaves their bytes to a mover.
func (s *Store) Delete(ctx context.Context, c *client.Client, namespace string, keys []string) error {
	s.mu.Lock()
	for _, key := range keys {
		delete(s.kept, object{namespace, key})
	}
	s.mu.Unlock()
	_, err := c.Delete(ctx, namespace, keys, client.DeleteOptions{})
	return err
}
