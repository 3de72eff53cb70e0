package client

import (
	"context"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/coalesce"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Object is a key with its size in bytes.
type Object struct {
	Key  string
	Size uint64
}

func (o Object) measure() (string, int) { return o.Key, 0 }

// Placement says where an object goes, or is.
type Placement struct {
	// Key has digests in lower case.
	Key string
	// Size is the recorded size, which in a Conflict is not the one asked for.
	Size uint64
	// Nodes names the holders. Addrs has each one's --store-addr, or "".
	Nodes, Addrs []string
	// URLs is as in [Record].
	URLs       []string
	Generation uint64
	Status     Status
}

// Reservation names one life of a key.
type Reservation struct {
	Key        string
	Generation uint64
}

func (r Reservation) measure() (string, int) { return r.Key, 0 }

// Reserve names the holders for objects. Upload each one that is [Reserved] or
// [Pending] to all its holders, then commit it. [Exists] is a dedup hit.
// It is safe to repeat, and may then hear Pending or Exists about its own write.
func (c *Client) Reserve(ctx context.Context, namespace string, objects []Object) ([]Placement, error) {
	return c.ReserveAvoiding(ctx, namespace, objects, nil)
}

// ReserveAvoiding is [Client.Reserve] for a writer whose uploads to some nodes have just failed.
// No new key goes to those, and a pending key that has one gets other holders and a new generation.
// A node that writers keep reporting counts as sick.
func (c *Client) ReserveAvoiding(ctx context.Context, namespace string, objects []Object, failedNodes []string) ([]Placement, error) {
	if err := checkText(failedNodes...); err != nil {
		return nil, err
	}
	lanes := &c.mergers.reserve
	if len(failedNodes) > 0 {
		lanes = nil // other callers' keys must not avoid them
	}
	return c.placements(ctx, lanes, namespace, objects, func(ctx context.Context, to placerv1.PlacerServiceClient, packed []byte) (*placerv1.Columns, error) {
		response, err := to.Reserve(ctx, &placerv1.ReserveRequest{Namespace: namespace, Packed: packed, FailedNodes: failedNodes})
		return response.GetColumns(), err
	})
}

// Commit marks uploaded objects as stored. For one that is [Stale], start again
// at Reserve. It is safe to repeat.
func (c *Client) Commit(ctx context.Context, namespace string, reservations []Reservation) ([]Outcome, error) {
	return inCalls(namespace, reservations, Reservation.measure, func(batch []Reservation) ([]Outcome, error) {
		reply, err := merged(ctx, c, &c.mergers.commit, namespace, batch, func(ctx context.Context, to grpc.ClientConnInterface, all []Reservation) ([]*placerv1.KeyStatus, error) {
			response, err := placerv1.NewPlacerServiceClient(to).Commit(ctx, &placerv1.CommitRequest{
				Namespace: namespace,
				Reservations: each.Map(all, func(r Reservation) *placerv1.Reservation {
					return &placerv1.Reservation{Key: r.Key, Generation: r.Generation}
				}),
			})
			return answersFor(len(all), response.GetResults(), err)
		})
		if err != nil {
			return nil, err
		}
		return outcomes(reply.Answer[reply.First:][:len(batch)], nil)
	})
}

// Place reserves and commits at once. It suits bookkeeping only: a store that
// crashes after it will believe in bytes that it never wrote. It is safe to repeat.
func (c *Client) Place(ctx context.Context, namespace string, objects []Object) ([]Placement, error) {
	return c.placements(ctx, &c.mergers.place, namespace, objects, func(ctx context.Context, to placerv1.PlacerServiceClient, packed []byte) (*placerv1.Columns, error) {
		response, err := to.Place(ctx, &placerv1.PlaceRequest{Namespace: namespace, Packed: packed})
		return response.GetColumns(), err
	})
}

// placements is what Reserve and Place have in common.
func (c *Client) placements(ctx context.Context, lanes *coalesce.Lanes[route, Object, columns], namespace string, objects []Object,
	invoke func(ctx context.Context, to placerv1.PlacerServiceClient, packed []byte) (*placerv1.Columns, error),
) ([]Placement, error) {
	return inCalls(namespace, objects, Object.measure, func(batch []Object) ([]Placement, error) {
		reply, err := merged(ctx, c, lanes, namespace, batch, func(ctx context.Context, conn grpc.ClientConnInterface, all []Object) (columns, error) {
			packed, err := pack(all, func(o Object) Object { return o })
			if err != nil {
				return columns{}, err
			}
			answer, err := invoke(ctx, placerv1.NewPlacerServiceClient(conn), packed)
			return checkColumns(answer, len(all), err)
		})
		if err != nil {
			return nil, err
		}
		return reply.Answer.placements(reply.First, namespace, batch)
	})
}

// DeleteOptions changes what [Client.Delete] does. The zero value deletes every
// key and has a mover drop its bytes.
type DeleteOptions struct {
	// NoDrop says that the caller removes the bytes itself.
	NoDrop bool
	// UnusedSince, if not 0, is an epoch from [Client.BeginCollection]. Records
	// written or hit since then are spared, as [Used].
	UnusedSince uint64
	// FileChunks says that the caller has read every file's manifest, as "placerctl
	// file gc" does. Without it, deleting a file's chunk is [ErrBlocked].
	FileChunks bool
}

// Delete removes records. After [ErrUnavailable] the keys without an answer may
// or may not be gone, and deleting them again might remove their next life.
func (c *Client) Delete(ctx context.Context, namespace string, keys []string, opts DeleteOptions) ([]Outcome, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([]Outcome, error) {
		response, err := c.placer.Delete(ctx, &placerv1.DeleteRequest{
			Namespace: namespace, Keys: batch, NoDrop: opts.NoDrop, UnusedSince: opts.UnusedSince, FileChunks: opts.FileChunks,
		})
		return outcomes(response.GetResults(), err)
	})
}

// DeleteGenerations is [Client.Delete] for one life of each key. A key that has
// begun another is spared, as [Stale]. So it is safe to repeat, and may then
// hear [Missing] or Stale about its own work.
func (c *Client) DeleteGenerations(ctx context.Context, namespace string, lives []Reservation, opts DeleteOptions) ([]Outcome, error) {
	return inCalls(namespace, lives, Reservation.measure, func(batch []Reservation) ([]Outcome, error) {
		request := &placerv1.DeleteRequest{
			Namespace: namespace, NoDrop: opts.NoDrop, UnusedSince: opts.UnusedSince, FileChunks: opts.FileChunks,
			Keys:        each.Map(batch, func(r Reservation) string { return r.Key }),
			Generations: each.Map(batch, func(r Reservation) uint64 { return r.Generation }),
		}
		response, err := c.placer.Delete(ctx, request, safeToRepeat{})
		return outcomes(response.GetResults(), err)
	})
}

// Holding says that some nodes have an object.
type Holding struct {
	Key   string
	Size  uint64
	Nodes []string
}

func (h Holding) measure() (string, int) {
	bytes := 0
	for _, name := range h.Nodes {
		bytes += len(name) + 3
	}
	return h.Key, bytes
}

// ImportOptions changes what [Client.Import] does.
type ImportOptions struct {
	// DryRun answers as if, and changes nothing.
	DryRun bool
	// Adopt adds holders even to objects that placer has moved. The list must be fresh.
	Adopt bool
}

// Import records copies that exist already, adding to any known holders. They are
// unconfirmed, and stay even if there are more of them than replicas. An object that
// has moved gains no holder, and is [Stale], since the list may be from before the move.
func (c *Client) Import(ctx context.Context, namespace string, holdings []Holding, opts ImportOptions) ([]Outcome, error) {
	return inCalls(namespace, holdings, Holding.measure, func(batch []Holding) ([]Outcome, error) {
		response, err := c.placer.Import(ctx, &placerv1.ImportRequest{
			Namespace: namespace, DryRun: opts.DryRun, Adopt: opts.Adopt,
			Holdings: each.Map(batch, func(h Holding) *placerv1.Holding {
				return &placerv1.Holding{Key: h.Key, Size: h.Size, Nodes: h.Nodes}
			}),
		})
		return outcomes(response.GetResults(), err)
	})
}

// ReportLost says that a node's store no longer has some objects. Their other
// holders repair them; an object with no other holder becomes lost.
func (c *Client) ReportLost(ctx context.Context, namespace, node string, keys []string) ([]Outcome, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([]Outcome, error) {
		response, err := c.rebalance.ReportLost(ctx, &placerv1.ReportLostRequest{Namespace: namespace, Node: node, Keys: batch})
		return outcomes(response.GetResults(), err)
	})
}

// ConfirmOptions changes what [Client.ConfirmCopies] does.
type ConfirmOptions struct {
	// Fresh says that the store was listed just now. Without it, a copy that is in doubt
	// is [Stale]. With it, one that a mover is to copy again from a better one is [Pending].
	Fresh bool
}

// ConfirmCopies says that a node's store has some objects. Imported copies
// count towards what the cluster survives only once they are [Confirmed].
func (c *Client) ConfirmCopies(ctx context.Context, namespace, node string, keys []string, opts ConfirmOptions) ([]Outcome, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([]Outcome, error) {
		response, err := c.rebalance.ConfirmCopies(ctx, &placerv1.ConfirmCopiesRequest{Namespace: namespace, Node: node, Keys: batch, Fresh: opts.Fresh})
		return outcomes(response.GetResults(), err)
	})
}
