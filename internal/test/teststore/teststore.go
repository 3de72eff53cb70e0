// Package teststore stands in for a user's own store in tests. It keeps no
// bytes, only which life of each object every node has, and it fails the test
// when a drop takes the last copy of an object that was written and not deleted.
package teststore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
)

// Store is every node's disk, and a [client.Mover] between them. It is safe for concurrent use.
type Store struct {
	t testing.TB

	mu    sync.Mutex
	files map[object]map[string]*file
	// kept has the generation of each object that must survive.
	kept  map[object]uint64
	clock uint64
	moved Moved
	tasks []client.Task
}

type object struct{ namespace, key string }

// file is what one node has of one key.
type file struct {
	// life is the generation that the bytes were written under, or 0 if there are none.
	life, size, position uint64
	// ended is when each earlier life left this node.
	ended map[uint64]uint64
}

// Moved is what the store has done as a mover.
type Moved struct {
	Copies, Bytes, Drops int
	// Confirmations are copy tasks that found the bytes in place. They are not among Copies.
	Confirmations int
	// To and DroppedFrom count the copies and the drops by node.
	To, DroppedFrom map[string]int
}

// New returns an empty store.
func New(t testing.TB) *Store {
	s := &Store{t: t, files: map[object]map[string]*file{}, kept: map[object]uint64{}}
	s.TakeMoved()
	return s
}

// Moved returns what was done since the last TakeMoved.
func (s *Store) Moved() Moved {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.moved
	m.To, m.DroppedFrom = maps.Clone(m.To), maps.Clone(m.DroppedFrom)
	return m
}

// TakeMoved is Moved, and starts the counts again.
func (s *Store) TakeMoved() Moved {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.moved
	s.moved = Moved{To: map[string]int{}, DroppedFrom: map[string]int{}}
	return m
}

func (s *Store) file(o object, node string) *file {
	if s.files[o] == nil {
		s.files[o] = map[string]*file{}
	}
	if s.files[o][node] == nil {
		s.files[o][node] = new(file)
	}
	return s.files[o][node]
}

// set changes a file, unless the node has seen a later position.
func (s *Store) set(f *file, life, size, position uint64) bool {
	if position < f.position {
		return false
	}
	if s.clock++; f.life != 0 && f.life != life {
		if f.ended == nil {
			f.ended = map[uint64]uint64{}
		}
		f.ended[f.life] = s.clock
	}
	f.life, f.size, f.position = life, size, position
	return true
}

// Move implements [client.Mover].
func (s *Store) Move(_ context.Context, tasks []client.Task) []error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tasks = append(s.tasks, tasks...)
	errs := make([]error, len(tasks))
	for i, task := range tasks {
		inPlace := s.file(object{task.Namespace, task.Key}, task.Node).life != 0
		switch errs[i] = s.do(task); {
		case errs[i] != nil:
		case task.Op == client.Copy && inPlace:
			s.moved.Confirmations++
		case task.Op == client.Copy:
			s.moved.Copies++
			s.moved.Bytes += int(task.Size)
			s.moved.To[task.Node]++
		default:
			s.moved.Drops++
			s.moved.DroppedFrom[task.Node]++
		}
	}
	return errs
}

// Replay does n earlier tasks again, as a mover would that was frozen while it held them.
func (s *Store) Replay(random *rand.Rand, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for range min(n, len(s.tasks)) {
		_ = s.do(s.tasks[random.IntN(len(s.tasks))]) // nobody is listening any more
	}
}

func (s *Store) do(task client.Task) error {
	o := object{task.Namespace, task.Key}
	f := s.file(o, task.Node)
	if task.Op == client.Copy {
		source := s.file(o, task.From)
		if source.life == 0 {
			return client.ErrSourceMissing
		}
		if !s.set(f, source.life, source.size, task.Position) {
			return errors.New("the node has seen a later position")
		}
		return nil
	}
	life := f.life
	if s.set(f, 0, 0, task.Position) && life != 0 && life == s.kept[o] && len(s.nodesWith(o, life)) == 0 {
		s.t.Errorf("the drop of %s from %s, at position %d, took its last copy", task.Key, task.Node, task.Position)
	}
	return nil
}

func (s *Store) nodesWith(o object, life uint64) (nodes []string) {
	for node, f := range s.files[o] {
		if f.life == life {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Lose takes copies off a node behind the directory's back: those of keys, or without keys all.
func (s *Store) Lose(node string, keys ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for o, files := range s.files {
		if len(keys) == 0 || slices.Contains(keys, o.key) {
			delete(files, node)
		}
	}
}

// Inventory lists a node's objects in one namespace, in order of key.
func (s *Store) Inventory(namespace, node string) (objects []client.Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for o, files := range s.files {
		if f := files[node]; f != nil && f.life != 0 && o.namespace == namespace {
			objects = append(objects, client.Object{Key: o.key, Size: f.size})
		}
	}
	slices.SortFunc(objects, func(a, b client.Object) int { return strings.Compare(a.Key, b.Key) })
	return objects
}

// Read locates keys, and fails the test if a stored one is said to be on a node
// that had its bytes at no time during the call.
func (s *Store) Read(ctx context.Context, c *client.Client, namespace string, keys []string) ([]client.Record, error) {
	s.mu.Lock()
	began := s.clock
	s.mu.Unlock()
	records, err := c.Locate(ctx, namespace, keys)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range records {
		if r.State != client.StateStored {
			continue
		}
		for _, node := range r.Nodes {
			if f := s.file(object{namespace, r.Key}, node); f.life != r.Generation && f.ended[r.Generation] <= began {
				s.t.Errorf("%s is located on %v, and %s does not have it", r.Key, r.Nodes, node)
			}
		}
	}
	return records, err
}

// Compare returns an error unless the nodes have just what the directory says,
// and the directory has every object that was written and not deleted.
func (s *Store) Compare(ctx context.Context, c *client.Client) error {
	listed := map[object]client.Record{}
	for r, err := range c.List(ctx, "", client.ListOptions{AllNamespaces: true}) {
		if err != nil {
			return err
		}
		listed[object{r.Namespace, r.Key}] = r
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for o, life := range s.kept {
		if r := listed[o]; r.State != client.StateStored || r.Generation != life {
			return fmt.Errorf("%s was stored under generation %d, and the directory has %+v", o.key, life, r)
		}
	}
	for o, r := range listed {
		for _, node := range r.Nodes {
			if r.State == client.StateStored && s.file(o, node).life != r.Generation {
				return fmt.Errorf("%s lacks %s, whose holders are %v", node, o.key, r.Nodes)
			}
		}
	}
	for o, files := range s.files {
		for node, f := range files {
			if f.life != 0 && !slices.Contains(listed[o].Nodes, node) {
				return fmt.Errorf("%s still has %s, whose holders are %v", node, o.key, listed[o].Nodes)
			}
		}
	}
	return nil
}
