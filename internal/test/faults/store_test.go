//go:build linux

package faults

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/placer/placer/client"
)

type copyName struct{ key, node string }

type storedCopy struct {
	// position is the highest that the store has seen.
	position uint64
	// size stands for the bytes, and is 0 once they are dropped.
	size uint64
	// replaced is when bytes were last dropped or overwritten with others.
	replaced time.Time
	// misreported means that a stale list or a restore has given placer a wrong idea of this copy.
	misreported bool
	// stray means that a fault has put bytes here that placer need not know of.
	stray bool
}

func (c *storedCopy) setSize(size uint64) {
	if c.size != 0 && c.size != size {
		c.replaced = time.Now()
	}
	c.size = size
}

// modelStore is the user's own store for the chunks.
type modelStore struct {
	// unordered means that it does a task whatever its position. Uploads always
	// go by theirs, which stands for writers that are never late.
	unordered bool

	mu     sync.Mutex
	copies map[copyName]storedCopy
	// sickNode's requests meet ailment first, which may take its time, or refuse them.
	sickNode string
	ailment  func(size uint64) error
}

// ail makes a node's part of the store sick, and returns when ctx has ended and it is well again.
func (s *modelStore) ail(ctx context.Context, node string, ailment func(size uint64) error) {
	set := func(node string) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.sickNode, s.ailment = node, ailment
	}
	set(node)
	<-ctx.Done()
	set("")
}

// admit comes before each request to a node. size is how many bytes the request would write.
func (s *modelStore) admit(node string, size uint64) error {
	s.mu.Lock()
	sick, ailment := s.sickNode != "" && node == s.sickNode, s.ailment
	s.mu.Unlock()
	if !sick {
		return nil
	}
	return ailment(size)
}

// admitTask is admit for both ends of a task.
func (s *modelStore) admitTask(t client.Task) error {
	if t.Op == client.Drop {
		return s.admit(t.Node, 0)
	}
	return errors.Join(s.admit(t.From, 0), s.admit(t.Node, t.Size))
}

func (s *modelStore) change(name copyName, change func(*storedCopy)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.copies[name]
	change(&c)
	s.copies[name] = c
}

// upload reports whether the node has that size afterwards.
func (s *modelStore) upload(name copyName, generation, size uint64) (stored bool) {
	s.change(name, func(c *storedCopy) {
		if generation >= c.position {
			c.position = generation
			c.setSize(size)
		}
		stored = c.size == size
	})
	return stored
}

func (s *modelStore) read(name copyName) storedCopy {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copies[name]
}

// held returns the size of every copy.
func (s *modelStore) held() map[copyName]uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	sizes := map[copyName]uint64{}
	for name, c := range s.copies {
		if c.size != 0 {
			sizes[name] = c.size
		}
	}
	return sizes
}

// readSource is the first half of a task, and returns the HTTP status for its mover.
func (s *modelStore) readSource(t client.Task) (code int) {
	if t.Op == client.Drop {
		return http.StatusOK
	}
	s.change(copyName{t.Key, t.From}, func(source *storedCopy) {
		switch {
		case source.size == t.Size:
			code = http.StatusOK
		case source.misreported: // placer will forget this node, whatever other bytes it has
			code, source.stray = http.StatusNotFound, true
		case source.size == 0:
			code = http.StatusNotFound
		default:
			code = http.StatusConflict
		}
	})
	return code
}

// effect is what a task did to the store.
type effect struct {
	refused, removed bool
	// leftBehind means that a late copy has landed where the key had been dropped.
	leftBehind bool
	// copiesLeft counts the key's copies of the task's size, on all nodes.
	copiesLeft int
}

// do is the second half of a task.
func (s *modelStore) do(t client.Task) (e effect) {
	s.mu.Lock()
	defer s.mu.Unlock()
	target := copyName{t.Key, t.Node}
	c := s.copies[target]
	switch late := t.Position < c.position; {
	case late && !s.unordered:
		e.refused = t.Op == client.Copy && c.size != t.Size
	case t.Op == client.Drop:
		e.removed, c.stray = c.size == t.Size, false
		c.setSize(0)
	default:
		e.leftBehind = late && c.size == 0
		c.stray = c.stray || e.leftBehind
		c.setSize(t.Size)
	}
	c.position = max(c.position, t.Position)
	s.copies[target] = c
	for name, other := range s.copies {
		if name.key == t.Key && other.size == t.Size {
			e.copiesLeft++
		}
	}
	return e
}

// restore gives a node the copies that it had when held returned sizes. It returns those that the node loses.
func (s *modelStore) restore(node string, sizes map[copyName]uint64) (destroyed map[copyName]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	destroyed = map[copyName]bool{}
	for name, c := range s.copies {
		if name.node == node && c.size != sizes[name] {
			destroyed[name] = c.size != 0
			c.setSize(sizes[name])
			c.misreported, c.stray = true, c.size != 0
			s.copies[name] = c
		}
	}
	return destroyed
}
