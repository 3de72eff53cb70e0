package placement

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/placer/placer/hashing"
)

const (
	// MaxReplicas is the most copies that a map can ask for.
	MaxReplicas = 8
	// maxCopies is the most copies that one object can be kept at. See [Object].
	maxCopies = 32

	maxChoices    = 8
	maxCandidates = MaxReplicas * maxChoices
	maxPartitions = 1024
	maxNodes      = 1<<16 - 1 // slot tables hold 16-bit indexes
	maxCapacity   = 1 << 53
	maxNameLength = 253
)

// NodeID stands for a node in records. IDs start at 1 and are never used again.
type NodeID uint32

// Partition is one of the parts into which the directory is split, from 0.
type Partition int

// NodeState is what the operator wants of a node.
type NodeState string

// The states of a node.
const (
	// Active nodes are candidates.
	Active NodeState = "active"
	// Draining nodes keep their copies until those have moved, and take no more.
	Draining NodeState = "draining"
	// Removed nodes have left, and their copies no longer count.
	Removed NodeState = "removed"
)

// Layout says which nodes each of the choices draws on.
type Layout string

// The layouts.
const (
	// Shared draws every choice from all nodes.
	Shared Layout = "shared"
	// Grouped draws choice i from group i: Vöcking's Always-Go-Left.
	Grouped Layout = "grouped"
)

// Node is a storage node as the map knows it.
type Node struct {
	ID NodeID
	// Name decides which slots the node wins, so a replacement disk under the
	// same name is a candidate for the same keys.
	Name string
	// Zone is the node's failure domain. Empty means that of its host.
	Zone string
	// Host is the node's machine. Empty means a host of its own.
	Host string
	// Class is the kind of disk, such as "ssd". It may be empty.
	Class string
	// Capacity is in bytes.
	Capacity uint64
	State    NodeState
	// Group matters in the Grouped layout only. See [Map.GroupFor].
	Group int
	// Down marks a node that has been away so long that its copies are being
	// replaced. It has no effect on candidates.
	Down bool
}

// ZoneName returns the zone, which is the host unless the node has another.
func (n Node) ZoneName() string { return cmp.Or(n.Zone, n.HostName()) }

// HostName returns the host, or the node's name if it is a host of its own.
func (n Node) HostName() string { return cmp.Or(n.Host, n.Name) }

// Validate checks the fields that do not depend on the rest of the map.
func (n Node) Validate() error {
	if err := checkText("node name", n.Name, maxNameLength); err != nil {
		return err
	}
	if err := checkText("host", n.HostName(), maxNameLength); err != nil {
		return err
	}
	if err := checkText("zone", n.ZoneName(), maxNameLength); err != nil {
		return err
	}
	if err := CheckClass(n.Class); err != nil {
		return err
	}
	if n.Capacity == 0 || n.Capacity > maxCapacity {
		return fmt.Errorf("capacity must be from 1 byte to 8 PiB, not %d bytes", n.Capacity)
	}
	if n.State != Active && n.State != Draining && n.State != Removed {
		return fmt.Errorf("unknown node state %q", n.State)
	}
	return nil
}

// Map is everything that placement depends on, loads and liveness aside.
type Map struct {
	Seed hashing.Seed
	// Choices is the number of candidates for each replica, from 1 to 8.
	Choices int
	Layout  Layout
	// Partitions is from 1 to 1,024.
	Partitions int
	Replicas   int
	// MinReplicas is the fewest copies that a write may settle for. Zero means
	// Replicas − Replicas/2.
	MinReplicas int
	// Nodes is in ascending order of ID.
	Nodes []Node
}

// FewestCopies returns MinReplicas, or its default.
func (m Map) FewestCopies() int {
	if m.MinReplicas == 0 {
		return m.Replicas - m.Replicas/2
	}
	return m.MinReplicas
}

// Validate reports the first thing that is wrong with the map.
func (m Map) Validate() error {
	switch {
	case m.Choices < 1 || m.Choices > maxChoices:
		return fmt.Errorf("choices must be from 1 to %d, not %d", maxChoices, m.Choices)
	case m.Layout != Shared && m.Layout != Grouped:
		return fmt.Errorf("layout must be %s or %s, not %q", Shared, Grouped, m.Layout)
	case m.Partitions < 1 || m.Partitions > maxPartitions:
		return fmt.Errorf("partitions must be from 1 to %d, not %d", maxPartitions, m.Partitions)
	case m.Replicas < 1 || m.Replicas > MaxReplicas:
		return fmt.Errorf("replicas must be from 1 to %d, not %d", MaxReplicas, m.Replicas)
	case m.MinReplicas < 0 || m.MinReplicas > m.Replicas:
		return fmt.Errorf("min-replicas (%d) must be from 1 to replicas (%d)", m.MinReplicas, m.Replicas)
	case len(m.Nodes) > maxNodes:
		return fmt.Errorf("a map holds at most %d nodes", maxNodes)
	}
	names := make(map[string]bool, len(m.Nodes))
	var last NodeID
	for _, n := range m.Nodes {
		if err := n.Validate(); err != nil {
			return fmt.Errorf("node %q: %w", n.Name, err)
		}
		if n.ID <= last {
			return errors.New("node IDs must be positive and ascending")
		}
		last = n.ID
		if n.Group < 0 || n.Group >= m.Choices {
			return fmt.Errorf("node %q: group %d is not one of the %d groups", n.Name, n.Group, m.Choices)
		}
		if n.State == Removed {
			continue
		}
		if names[n.Name] {
			return fmt.Errorf("two nodes are named %q", n.Name)
		}
		names[n.Name] = true
	}
	return nil
}

// GroupFor returns the group for a node that joins zone: the one with the
// least capacity in that zone, and among those the least capacity overall.
// It is 0 in the Shared layout.
func (m Map) GroupFor(zone string) int {
	if m.Layout != Grouped {
		return 0
	}
	var inZone, overall [maxChoices]float64
	for _, n := range m.Nodes {
		if n.State != Active {
			continue
		}
		overall[n.Group] += float64(n.Capacity)
		if n.ZoneName() == zone {
			inZone[n.Group] += float64(n.Capacity)
		}
	}
	best := 0
	for g := 1; g < m.Choices; g++ {
		if inZone[g] < inZone[best] || inZone[g] == inZone[best] && overall[g] < overall[best] {
			best = g
		}
	}
	return best
}
