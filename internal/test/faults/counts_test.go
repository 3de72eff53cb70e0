//go:build linux

package faults

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// counts is what really happened, summed over runs.
type counts struct {
	mu     sync.Mutex
	byName map[string]int
}

func (c *counts) add(name string, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byName == nil {
		c.byName = map[string]int{}
	}
	c.byName[name] += n
}

func (c *counts) get(name string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byName[name]
}

func (c *counts) include(other *counts) {
	other.mu.Lock()
	defer other.mu.Unlock()
	for name, n := range other.byName {
		c.add(name, n)
	}
}

func (c *counts) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.byName)) {
		fmt.Fprintf(&b, "%8d  %s\n", c.byName[name], name)
	}
	return b.String()
}
