package client

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
)

const (
	// uploadsAtOnce bounds the calls of one Write's upload function.
	uploadsAtOnce = 16
	// writeRounds bounds how often Write reserves a key.
	writeRounds = 8
)

// Upload asks for one copy of an object to be sent to one of its holders.
type Upload struct {
	Key              string
	Size, Generation uint64
	// Node names the holder. Addr is its --store-addr, or "".
	Node, Addr string
	// URL is where the copy belongs in the holder's --store, or "" if it has no store.
	URL string
}

// Write stores objects in your own store. It reserves them, calls upload for each copy
// that is needed, and commits them. upload must return nil only once its copy is durable.
// It is called from up to 16 goroutines, and needs a time-out of its own in case a store hangs.
//
// If upload fails twice for one copy, that node's store has failed. Write then tells placer,
// and goes on with other holders. To give up for any other reason, cancel ctx.
//
// Each object's status is [Committed], [Exists] or [Conflict]. After an error, the objects
// that were not stored are [Refused]. It is safe to repeat.
func (c *Client) Write(ctx context.Context, namespace string, objects []Object, upload func(context.Context, Upload) error) ([]Placement, error) {
	w := &writing{
		client: c, namespace: namespace, objects: objects, upload: upload, failed: map[string]error{},
		results: each.Map(objects, func(o Object) Placement { return Placement{Key: o.Key, Size: o.Size, Status: Refused} }),
	}
	open := make([]int, len(objects))
	for i := range open {
		open[i] = i
	}
	var err error
	for round := 0; len(open) > 0 && err == nil; round++ {
		if round == writeRounds {
			err = &failure{code: codes.Unavailable, message: fmt.Sprintf("key %q was not stored in %d attempts", objects[open[0]].Key, round)}
			break
		}
		open, err = w.round(ctx, open)
	}
	if err = cmp.Or(err, w.refusal); err != nil {
		err = withNodeErrors(err, "uploading to", w.failed)
	}
	return w.results, err
}

// writing is the state of one [Client.Write].
type writing struct {
	client    *Client
	namespace string
	objects   []Object
	upload    func(context.Context, Upload) error
	results   []Placement
	// refusal is why the first object was refused. The others go on.
	refusal error

	mu sync.Mutex
	// failed has the first error of each node.
	failed map[string]error
}

// round takes the objects at some indexes through the three steps, and returns those that must start again.
func (w *writing) round(ctx context.Context, open []int) (again []int, err error) {
	objects := each.Map(open, func(i int) Object { return w.objects[i] })
	placements, err := w.client.ReserveAvoiding(ctx, w.namespace, objects, slices.Collect(maps.Keys(w.failed)))
	if len(placements) == 0 {
		return nil, err
	}
	w.refusal, again = cmp.Or(w.refusal, err), slices.Clone(open[len(placements):])

	incomplete := w.uploadAll(ctx, placements)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	var uploaded []int // by index in placements
	for n, p := range placements {
		switch {
		case !needsUpload(p):
			w.results[open[n]] = p
		case incomplete[p.Key]:
			again = append(again, open[n])
		default:
			uploaded = append(uploaded, n)
		}
	}
	outcomes, err := w.client.Commit(ctx, w.namespace, each.Map(uploaded, func(n int) Reservation {
		return Reservation{placements[n].Key, placements[n].Generation}
	}))
	for j, outcome := range outcomes {
		if n := uploaded[j]; outcome.Status == Committed {
			w.results[open[n]] = placements[n]
			w.results[open[n]].Status = Committed
		} else {
			again = append(again, open[n])
		}
	}
	return again, err
}

func needsUpload(p Placement) bool { return p.Status == Reserved || p.Status == Pending }

// uploadAll sends each key to its holders once, however often it is listed. It returns the keys that some holder lacks.
func (w *writing) uploadAll(ctx context.Context, placements []Placement) (incomplete map[string]bool) {
	var group errgroup.Group
	group.SetLimit(uploadsAtOnce)
	incomplete, started := map[string]bool{}, map[Reservation]bool{}
	for _, p := range placements {
		life := Reservation{p.Key, p.Generation}
		if !needsUpload(p) || started[life] {
			continue
		}
		started[life] = true
		for i, node := range p.Nodes {
			group.Go(func() error {
				err := cmp.Or(ctx.Err(), w.failureOf(p.Nodes))
				blame := err == nil
				if blame {
					err = w.uploadTwice(ctx, Upload{Key: p.Key, Size: p.Size, Generation: p.Generation, Node: node, Addr: p.Addrs[i], URL: urlAt(p.URLs, i)})
				}
				w.mu.Lock()
				defer w.mu.Unlock()
				incomplete[p.Key] = incomplete[p.Key] || err != nil
				if blame && err != nil && w.failed[node] == nil {
					w.failed[node] = err
				}
				return nil
			})
		}
	}
	_ = group.Wait() // errors are in w.failed
	return incomplete
}

// uploadTwice forgives one error, since objects get fewer copies if there is no other node to go to.
func (w *writing) uploadTwice(ctx context.Context, u Upload) error {
	if err := w.upload(ctx, u); err == nil || ctx.Err() != nil {
		return err
	}
	return w.upload(ctx, u)
}

// failureOf returns the error of one of the nodes, if any has failed. Their object will get other holders anyway.
func (w *writing) failureOf(nodes []string) (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, node := range nodes {
		err = cmp.Or(err, w.failed[node])
	}
	return err
}
