package api

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

var statuses = [...]placerv1.Status{
	directory.Missing:     placerv1.Status_STATUS_MISSING,
	directory.Pending:     placerv1.Status_STATUS_PENDING,
	directory.Reserved:    placerv1.Status_STATUS_RESERVED,
	directory.Exists:      placerv1.Status_STATUS_EXISTS,
	directory.Conflict:    placerv1.Status_STATUS_CONFLICT,
	directory.Placed:      placerv1.Status_STATUS_PLACED,
	directory.Committed:   placerv1.Status_STATUS_COMMITTED,
	directory.Stale:       placerv1.Status_STATUS_STALE,
	directory.Deleted:     placerv1.Status_STATUS_DELETED,
	directory.Used:        placerv1.Status_STATUS_USED,
	directory.Imported:    placerv1.Status_STATUS_IMPORTED,
	directory.Forgotten:   placerv1.Status_STATUS_FORGOTTEN,
	directory.Confirmed:   placerv1.Status_STATUS_CONFIRMED,
	directory.Full:        placerv1.Status_STATUS_FULL,
	directory.Unavailable: placerv1.Status_STATUS_UNAVAILABLE,
}

var states = [...]placerv1.State{
	directory.Missing: placerv1.State_STATE_MISSING,
	directory.Stored:  placerv1.State_STATE_STORED,
	directory.Pending: placerv1.State_STATE_PENDING,
	directory.Lost:    placerv1.State_STATE_LOST,
}

// translate gives the zero value for a status that the table lacks.
func translate[T any](table []T, s directory.Status) (public T) {
	if int(s) < len(table) {
		public = table[s]
	}
	return public
}

// namer turns node IDs into names, store addresses and URLs, for one answer.
type namer struct {
	view *cluster.View
	// ailments has the nodes to list last. It is nil if the order must not depend on health.
	ailments map[placement.NodeID]cluster.Ailment
	// sorted and ordered are scratch space.
	sorted, ordered []placement.NodeID
}

// healthyFirst returns a namer that lists healthy nodes, then sick ones, and then silent ones.
func (b *Backend) healthyFirst(view *cluster.View) *namer {
	n := &namer{view: view, ailments: map[placement.NodeID]cluster.Ailment{}}
	for i := range view.Members {
		if m := &view.Members[i]; m.State != placement.Removed {
			if ailment := b.Gossip.Health(m).Ailment; ailment != cluster.Healthy {
				n.ailments[m.ID] = ailment
			}
		}
	}
	return n
}

func (n *namer) names(ids []placement.NodeID) (names, addrs []string) {
	for _, id := range ids {
		if member := n.view.Member(id); member != nil {
			names, addrs = append(names, member.Name), append(addrs, member.StoreAddr)
		}
	}
	return names, addrs
}

// urls returns the URL of an object's copy on each node that [namer.names] lists, or nil if no copy has one.
func (n *namer) urls(namespace placement.Namespace, key placement.Key, checksum []byte, ids []placement.NodeID) (urls []string) {
	if checksum != nil { // a managed object is on its nodes' own disks
		return nil
	}
	listed := 0
	for _, id := range ids {
		member := n.view.Member(id)
		if member == nil {
			continue
		}
		if url := storepath.URL(member.Store.URL, member.Store.Path, namespace, key); url != "" {
			if urls == nil {
				urls = make([]string, len(ids))
			}
			urls[listed] = url
		}
		listed++
	}
	return urls[:min(listed, len(urls))]
}

// inOrder returns a key's holders in the order for readers to try. The key's hash picks the
// first, since a record's own order favours the nodes that were imported or filled first.
// The result is valid until the next call.
func (n *namer) inOrder(key placement.Key, ids []placement.NodeID) []placement.NodeID {
	if len(ids) < 2 {
		return ids
	}
	first := int(xxhash.Sum64String(key.Binary()) % uint64(len(ids)))
	n.sorted = append(n.sorted[:0], ids...)
	slices.Sort(n.sorted)
	n.ordered = append(append(n.ordered[:0], n.sorted[first:]...), n.sorted[:first]...)
	if len(n.ailments) > 0 {
		slices.SortStableFunc(n.ordered, func(a, b placement.NodeID) int { return cmp.Compare(n.ailments[a], n.ailments[b]) })
	}
	return n.ordered
}

// inColumns is the answer to packed keys. outcomes translates each status.
func inColumns[T ~int32](n *namer, outcomes []T, items []directory.Item, results []directory.Result) *placerv1.Columns {
	count := len(results)
	c := &placerv1.Columns{
		Outcomes: make([]byte, count), Sizes: make([]uint64, count), Generations: make([]uint64, count),
		HolderEnds: make([]uint32, count), Holders: make([]uint32, 0, count*n.view.Replicas(true)),
		Reasons: map[uint32]string{}, Sha256: map[uint32][]byte{},
	}
	var listed []uint32 // by node ID: its index in c.Nodes, plus 1
	for i := range results {
		r := &results[i]
		c.Outcomes[i], c.Sizes[i], c.Generations[i] = byte(translate(outcomes, r.Status)), r.Size, uint64(r.Generation)
		for _, id := range n.inOrder(items[i].Key, r.Holders) {
			if missing := int(id) + 1 - len(listed); missing > 0 {
				listed = append(listed, make([]uint32, missing)...)
			}
			if listed[id] == 0 {
				member := n.view.Member(id)
				if member == nil {
					continue
				}
				addNode(c, member)
				listed[id] = uint32(len(c.Nodes))
			}
			c.Holders = append(c.Holders, listed[id]-1)
		}
		c.HolderEnds[i] = uint32(len(c.Holders))
		if r.Reason != "" {
			c.Reasons[uint32(i)] = r.Reason
		}
		if r.Checksum != nil {
			c.Sha256[uint32(i)] = r.Checksum
		}
	}
	return c
}

// addNode adds a member to the nodes that an answer's holders refer to.
func addNode(c *placerv1.Columns, m *cluster.Member) {
	if m.HasStore() && c.StoreUrls == nil {
		c.StoreUrls, c.StorePaths = make([]string, len(c.Nodes)), make([]string, len(c.Nodes))
	}
	if c.StoreUrls != nil {
		c.StoreUrls, c.StorePaths = append(c.StoreUrls, m.Store.URL), append(c.StorePaths, m.Store.Path)
	}
	c.Nodes, c.Addrs = append(c.Nodes, m.Name), append(c.Addrs, m.StoreAddr)
}

// newMessages returns n empty messages, in two allocations instead of n.
func newMessages[T any](n int) []*T {
	block, pointers := make([]T, n), make([]*T, n)
	for i := range block {
		pointers[i] = &block[i]
	}
	return pointers
}
