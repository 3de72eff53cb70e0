package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"testing"
	"time"

	"github.com/placer/placer/placement"
)

// keyForms are the two kinds of key that placer reads differently.
var keyForms = []struct {
	name string
	key  func(i int) string
}{
	{"SHA-256 in hex", func(i int) string { return fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, i))) }},
	{"path", func(i int) string { return fmt.Sprintf("photos/%d/%02d/IMG_%d.jpg", 2000+i%26, 1+i%12, i) }},
}

// equalNodes returns a map of n equal nodes, and a library's members for it.
func equalNodes(n, replicas, choices int) (m placement.Map, members []string) {
	m = placement.Map{Choices: choices, Replicas: replicas, Layout: placement.Shared, Partitions: 32}
	for i := range n {
		name := fmt.Sprintf("node-%04d", i)
		m.Nodes = append(m.Nodes, placement.Node{ID: placement.NodeID(i + 1), Name: name, Capacity: 4e12, State: placement.Active})
		members = append(members, name+"a")
	}
	return m, members
}

func candidatesSuite(ctx context.Context, b *bench) error {
	sizes := []int{100, 1000}
	if b.quick {
		sizes = []int{20}
	}
	for _, form := range keyForms {
		// So many that neither a branch predictor nor the first-level cache learns them.
		keys := make([]string, b.size(1<<16, 1<<8))
		for i := range keys {
			keys[i] = form.key(i)
		}
		for _, nodes := range sizes {
			for _, shape := range []struct{ replicas, choices int }{{1, 1}, {1, 2}, {3, 2}} {
				m, members := equalNodes(nodes, shape.replicas, shape.choices)
				c, err := b.lookups(m, members, keys)
				if err != nil {
					return err
				}
				c.title = fmt.Sprintf("From a %s to %d of %d nodes", form.name, m.Replicas*m.Choices, nodes)
				if err := b.compare(ctx, c); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// lookups starts everybody from the key's text, which placer also checks.
func (b *bench) lookups(m placement.Map, members, keys []string) (comparison, error) {
	topology, err := placement.NewTopology(m)
	if err != nil {
		return comparison{}, err
	}
	n := m.Replicas * m.Choices
	ids, names := make([]placement.NodeID, 0, n), make([]string, 0, 2*n)
	keyspace := topology.In(placement.DefaultNamespace)
	ours := func(key string) int {
		fingerprint, err := keyspace.FingerprintText(key)
		if err != nil {
			return 0
		}
		return len(topology.Candidates(ids, fingerprint))
	}
	if allocations := testing.AllocsPerRun(100, func() { ours(keys[0]) }); allocations > 0 {
		return comparison{}, fmt.Errorf("placer makes %v allocations for a key", allocations)
	}
	c := comparison{unit: "ns a key", rounds: 15, contenders: []contender{b.timeLookups("placer", keys, n, ours)}}
	for _, l := range libraries {
		locate := l.open(members)
		c.contenders = append(c.contenders, b.timeLookups(l.name, keys, n, func(key string) int { return len(locate(names, key, n)) }))
	}
	return c, nil
}

// timeLookups times lookup, which returns how many nodes it found. A turn's
// figure is its median stride, which other processes hardly disturb.
func (b *bench) timeLookups(name string, keys []string, want int, lookup func(key string) int) contender {
	const stride = 256
	turn, next := time.Duration(b.amount(25, 1))*time.Millisecond, 0
	return contender{name, func(context.Context, int) (float64, error) {
		var strides []float64
		for end := time.Now().Add(turn); len(strides) == 0 || time.Now().Before(end); next = (next + stride) % len(keys) {
			start := time.Now()
			for _, key := range keys[next : next+stride] {
				if got := lookup(key); got != want {
					return 0, fmt.Errorf("%d nodes for %s, not %d", got, key, want)
				}
			}
			strides = append(strides, float64(time.Since(start).Nanoseconds())/stride)
		}
		_, median, _ := spread(strides)
		return median, nil
	}}
}
