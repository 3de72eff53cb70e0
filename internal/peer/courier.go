package peer

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/peerpb"
	"github.com/placer/placer/internal/stack"
	"github.com/placer/placer/placement"
)

const (
	// Beyond this many keys, a txn's fixed cost matters little.
	courierKeys = 256
	// A partition or a home takes up to two of a txn's 128 operations.
	courierParts = 64
	// proposeTimeout is well within the time that the other homes wait.
	proposeTimeout  = 200 * time.Millisecond
	concludeTimeout = time.Second
	longestRest     = 100 * time.Millisecond
	// outageRest follows a txn without an answer. The homes may have a better way to etcd.
	outageRest = 30 * time.Second
)

// courier gives a small request one txn, where each of its homes would have
// their own. That pays while the homes are idle. Busy ones share their txns
// between requests instead, so after a refusal the courier rests.
type courier struct {
	// requests counts all that this node is routing.
	requests atomic.Int32

	mu sync.Mutex
	// rest is how long the next refusal lasts, and ready when the last ends.
	rest  time.Duration
	ready time.Time
	// last has each home's latest proposal that was committed, in case the word of it is overtaken.
	last map[placement.NodeID]uint64
}

func (c *courier) available() bool {
	if c.requests.Load() > 1 {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Until(c.ready) <= 0
}

func (c *courier) note(smooth, etcdFailed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case etcdFailed:
		c.ready = time.Now().Add(outageRest)
	case smooth:
		c.rest = c.rest * 3 / 4
	default:
		c.ready, c.rest = time.Now().Add(c.rest), min(2*c.rest+time.Millisecond, longestRest)
	}
}

func (c *courier) swapLast(home placement.NodeID, id uint64) (before uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last == nil {
		c.last = map[placement.NodeID]uint64{}
	}
	before, c.last[home] = c.last[home], id
	return before
}

// errand is one home's share of a request.
type errand struct {
	home       *cluster.Member
	partitions []placement.Partition
	id         uint64
	// txn is nil unless the home has made a proposal.
	txn        *pb.TxnRequest
	mapVersion uint64
}

// carry applies what it can of a request in one txn, and returns the partitions that are left.
func (r *Router) carry(ctx context.Context, s *spread) (left []placement.Partition) {
	request := s.request
	if len(request.Items) > courierKeys || len(s.partitions) < 2 || !request.Verb.Repeatable() || !r.courier.available() || !r.home.CanCarry() {
		return s.partitions
	}
	view := r.registry.View()
	shares := r.shares(view, s.partitions, nil)
	if len(shares) < 2 || len(shares)+len(s.partitions) > courierParts {
		return s.partitions
	}
	errands := r.gather(ctx, s, view, shares)
	var txns []*pb.TxnRequest
	writes := false
	for _, e := range errands {
		if e.txn != nil {
			txns, writes = append(txns, e.txn), writes || len(e.txn.GetSuccess()) > 0
		}
	}
	var committed bool
	var err error
	send := func() { committed, err = r.home.Carry(ctx, txns) }
	if request.Preview != nil && !slices.ContainsFunc(errands, func(e *errand) bool { return e.txn == nil || e.mapVersion > view.Version }) {
		var sending sync.WaitGroup
		sending.Go(func() {
			stack.Grow()
			send()
		})
		request.Preview(s.results, view)
		sending.Wait()
	} else if len(txns) > 0 {
		send()
	}
	if err != nil && writes {
		s.unanswered.Store(true)
	}
	for _, e := range errands {
		if len(e.txn.GetSuccess()) > 0 {
			r.conclude(e, committed)
		}
		if e.txn != nil && committed {
			s.noteVersion(e.mapVersion)
		} else {
			left = append(left, e.partitions...)
		}
	}
	r.courier.note(len(left) == 0, err != nil && ctx.Err() == nil)
	return left
}

// gather asks the homes for proposals. One that comes late does nothing, since nobody sends its txn.
func (r *Router) gather(ctx context.Context, s *spread, view *cluster.View, shares map[placement.NodeID][]placement.Partition) (errands []*errand) {
	ctx, cancel := context.WithTimeout(ctx, proposeTimeout)
	defer cancel()
	var asking sync.WaitGroup
	defer asking.Wait()
	var own *errand
	for id, share := range shares {
		e := &errand{home: view.Member(id), partitions: share, id: rand.Uint64() | 1}
		if errands = append(errands, e); id == r.self {
			own = e
		} else {
			asking.Go(func() {
				stack.Grow()
				r.askToPropose(ctx, s, e)
			})
		}
	}
	if own != nil {
		r.home.Conclude(r.courier.swapLast(r.self, 0), true)
		own.txn, own.mapVersion, _ = r.home.Propose(ctx, own.id, s.request, s.placesIn(own.partitions), s.results) // the usual way meets any error again
	}
	return errands
}

// askToPropose leaves any error for the usual way to meet again.
func (r *Router) askToPropose(ctx context.Context, s *spread, e *errand) {
	places := s.placesIn(e.partitions)
	response, err := peerpb.NewPeerClient(r.links.To(e.home)).Propose(ctx, &peerpb.ProposeRequest{
		Id: e.id, Committed: r.courier.swapLast(e.home.ID, 0), Request: encodeRequest(s.request, places),
	})
	if err != nil && s.request.Verb != directory.Locate && status.Code(err) != codes.Unimplemented {
		r.conclude(e, false) // it may have made one, and would keep the usual way waiting
	}
	txn := new(pb.TxnRequest)
	if err != nil || proto.Unmarshal(response.GetTxn(), txn) != nil || len(txn.GetCompare()) == 0 {
		return
	}
	if decodeResults(response.GetResponse(), places, s.results) == nil {
		e.txn, e.mapVersion = txn, response.GetResponse().GetMapVersion()
	}
}

// conclude does not wait: until the home has heard, it serves nobody those partitions.
func (r *Router) conclude(e *errand, committed bool) {
	if committed {
		r.courier.swapLast(e.home.ID, e.id)
	}
	go func() {
		if e.home.ID == r.self {
			r.home.Conclude(e.id, committed)
			return
		}
		stack.Grow()
		ctx, cancel := context.WithTimeout(context.Background(), concludeTimeout)
		defer cancel()
		// If this is lost, the home finds out from etcd.
		_, _ = peerpb.NewPeerClient(r.links.To(e.home)).Conclude(ctx, &peerpb.ConcludeRequest{Id: e.id, Committed: committed})
	}()
}
