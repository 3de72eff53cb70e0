package client

import (
	"cmp"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// columns is a call's answers, whose lists are known to fit together.
type columns struct{ *placerv1.Columns }

var errRagged = &failure{code: codes.Internal, message: "the columns of the node's answer do not match"}

// pack encodes a call's keys and sizes, or says which is not valid.
func pack[Item any](items []Item, object func(Item) Object) (packed []byte, err error) {
	const usualBytes = 40
	packed = make([]byte, 0, usualBytes*len(items))
	for i, item := range items {
		o := object(item)
		if packed, err = rpc.AppendPacked(packed, o.Key, o.Size); err != nil {
			return nil, rpc.InvalidKey(i, o.Key, err)
		}
	}
	return packed, nil
}

func checkColumns(c *placerv1.Columns, keys int, err error) (columns, error) {
	if err != nil {
		return columns{}, err
	}
	if len(c.GetOutcomes()) != keys {
		return columns{}, miscounted(len(c.GetOutcomes()), keys)
	}
	ends, holders := c.GetHolderEnds(), c.GetHolders()
	if len(c.GetSizes()) != keys || len(c.GetGenerations()) != keys || len(ends) != keys || len(c.GetNodes()) != len(c.GetAddrs()) ||
		len(c.GetStoreUrls()) != len(c.GetStorePaths()) || len(c.GetStoreUrls()) > 0 && len(c.GetStoreUrls()) != len(c.GetNodes()) ||
		!slices.IsSorted(ends) || keys > 0 && uint64(ends[keys-1]) > uint64(len(holders)) ||
		len(holders) > 0 && uint64(slices.Max(holders)) >= uint64(len(c.GetNodes())) {
		return columns{}, errRagged
	}
	return columns{c}, nil
}

// holdersOf returns key i's holders, as indexes into the answer's nodes.
func (c columns) holdersOf(i int) []uint32 {
	if i == 0 {
		return c.Holders[:c.HolderEnds[0]]
	}
	return c.Holders[c.HolderEnds[i-1]:c.HolderEnds[i]]
}

// holderLists allocates the keys' lists of holders in blocks. The blocks are
// small, so that a caller who keeps one list keeps little else alive.
type holderLists struct {
	columns
	block []string
}

// of returns key i's lists. left is how many keys are still to come, that one included.
func (h *holderLists) of(i, left int) (nodes, addrs []string) {
	holders := h.holdersOf(i)
	n := len(holders)
	if n == 0 {
		return nil, nil
	}
	if len(h.block) < 2*n {
		h.block = make([]string, 2*n*min(left, 128))
	}
	nodes, addrs, h.block = h.block[:n:n], h.block[n:2*n:2*n], h.block[2*n:]
	for j, index := range holders {
		nodes[j], addrs[j] = h.Nodes[index], h.Addrs[index]
	}
	return nodes, addrs
}

// placements returns the answers for objects, which begin at first.
func (c columns) placements(first int, namespace string, objects []Object) ([]Placement, error) {
	out, lists := make([]Placement, len(objects)), holderLists{columns: c}
	var refused refusals
	for n := range out {
		p, i := &out[n], first+n
		p.Key, p.Size, p.Generation = rpc.Echo(objects[n].Key), c.Sizes[i], c.Generations[i]
		p.Nodes, p.Addrs = lists.of(i, len(out)-n)
		if len(c.StoreUrls) > 0 {
			p.URLs = c.urls(i, namespace, p.Key)
		}
		p.Status = refused.status(p.Key, placerv1.Status(c.Outcomes[i]), c.Reasons[uint32(i)])
	}
	return out, refused.first
}

// records returns the answers for keys, which begin at first.
func (c columns) records(first int, namespace string, keys []string) []Record {
	out, lists := make([]Record, len(keys)), holderLists{columns: c}
	namespace = cmp.Or(namespace, string(placement.DefaultNamespace))
	for n := range out {
		r, i := &out[n], first+n
		r.Namespace, r.Key, r.Size, r.Generation = namespace, rpc.Echo(keys[n]), c.Sizes[i], c.Generations[i]
		r.State, r.Unconfirmed = lookUp(states[:], placerv1.State(c.Outcomes[i])), c.Unconfirmed
		r.Nodes, r.Addrs = lists.of(i, len(out)-n)
		if len(c.StoreUrls) > 0 {
			r.URLs = c.urls(i, namespace, r.Key)
		}
		copy(r.Checksum[:], c.Sha256[uint32(i)])
	}
	return out
}
