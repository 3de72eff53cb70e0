// Package objects keeps objects' bytes across the cluster. It joins the
// directory to the nodes' stores: it puts, reads, moves, mends and audits.
package objects

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// callTimeout bounds one question to the directory or to a holder.
	callTimeout = time.Minute
	// upkeepInterval is how often a node looks for space to reclaim.
	upkeepInterval = time.Second
	// failurePause follows a chore that has failed.
	failurePause = 5 * time.Second
)

var errNotJoined = errors.New("this node has not reached etcd since it started")

// Config is what a node has before it joins.
type Config struct {
	Store    *disk.Store
	Registry *cluster.Registry
	Log      *slog.Logger
	// Credentials are for the connections to other nodes.
	Credentials router.Credentials
	// Unready returns why the node cannot use the directory, or nil.
	Unready func() error
	// ScrubRate is in bytes a second; 0 turns the scrub off.
	ScrubRate uint64
	// ScrubInterval is the least time from one pass to the next. The default is a day.
	ScrubInterval time.Duration
}

// Coordinator is what a node has once it has joined.
type Coordinator struct {
	Home       *directory.Home
	Router     *router.Router
	Gossip     *cluster.Gossip
	Rebalancer *rebalance.Rebalancer
}

// Keeper is one node's part in keeping objects. Until it has joined, it only
// reads, by the map that the node last saw. It is safe for concurrent use.
type Keeper struct {
	Config
	// links are the keeper's own, so that objects do not queue ahead of directory calls.
	links  *router.Links
	joined atomic.Pointer[Coordinator]
	outage outage

	// suspects are this node's copies that a read has stumbled over.
	suspects chan disk.Name
	// mending makes examinations take turns, or one could give up on a copy that another has just mended.
	mending sync.Mutex
	// settling keeps this node's mover from recording a copy or a drop between a
	// look at the store and the change to the directory that rests on it.
	settling sync.Mutex
}

// New returns a keeper, which must be closed.
func New(config Config) *Keeper {
	return &Keeper{
		Config: config, links: router.NewLinks(config.Registry, config.Credentials),
		suspects: make(chan disk.Name, 1024), outage: outage{began: make(chan struct{}, 1)},
	}
}

// Join lets the keeper write, and confirm what it reads.
func (k *Keeper) Join(c Coordinator) { k.joined.Store(&c) }

// Close ends the connections to other nodes.
func (k *Keeper) Close() error { return k.links.Close() }

// Run does a joined node's background work until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { k.endOutages(ctx) })
	wg.Go(func() { k.repeat(ctx, "comparing the store with the directory", 0, k.checkStore) })
	// A cluster that only coordinates needs none of the rest.
	for !k.Store.Exists() && !k.joined.Load().Home.AwaitManaged(ctx) {
		if !wait.Sleep(ctx, upkeepInterval) {
			return
		}
	}
	wg.Go(func() { k.move(ctx) })
	wg.Go(func() { k.mendSuspects(ctx) })
	wg.Go(func() { k.scrub(ctx) })
	k.repeat(ctx, "reclaiming space", upkeepInterval, k.Store.Reclaim)
}

func (k *Keeper) anyManaged(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return k.joined.Load().Home.AnyManaged(ctx)
}

// repeat runs a chore until ctx ends, and logs when it starts to fail.
func (k *Keeper) repeat(ctx context.Context, what string, rest time.Duration, chore func(context.Context) error) {
	for failing, delay := false, time.Duration(0); wait.Sleep(ctx, delay); {
		err := chore(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			k.Log.Warn(what+" failed, and will be tried again", "error", err)
		}
		if failing, delay = err != nil, rest; failing {
			delay = failurePause
		}
	}
}

// apply sends a request to the directory.
func (k *Keeper) apply(ctx context.Context, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	c := k.joined.Load()
	if c == nil {
		return nil, nil, errNotJoined
	}
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	return c.Router.Apply(ctx, request)
}

func locating(namespace placement.Namespace, keys []placement.Key) *directory.Request {
	request := &directory.Request{Verb: directory.Locate, Namespace: namespace, Items: make([]directory.Item, len(keys))}
	for i, key := range keys {
		request.Items[i].Key = key
	}
	return request
}

// byNamespace calls work for the items of each namespace, until it fails.
func byNamespace[T any](items []T, of func(T) placement.Namespace, work func(placement.Namespace, []T) error) error {
	groups := map[placement.Namespace][]T{}
	for _, item := range items {
		groups[of(item)] = append(groups[of(item)], item)
	}
	for namespace, group := range groups {
		if err := work(namespace, group); err != nil {
			return err
		}
	}
	return nil
}

// byNode calls work for each node's share, concurrently. This node's own comes
// last, so that the others' are on their way meanwhile.
func byNode[T any](self placement.NodeID, shares map[placement.NodeID][]T, work func(placement.NodeID, []T)) {
	var wg sync.WaitGroup
	defer wg.Wait()
	last := self
	for id, share := range shares {
		if _, found := shares[last]; !found {
			last = id
		} else if id != last {
			wg.Go(func() { work(id, share) })
		}
	}
	if share, found := shares[last]; found {
		work(last, share)
	}
}

// self is 0 until the node has joined.
func (k *Keeper) self() placement.NodeID {
	if c := k.joined.Load(); c != nil {
		return c.Home.Self
	}
	return 0
}
