package objects

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// putAttempts bounds how often one put writes its bytes.
	putAttempts = 16
	// rivalPatience is how long a put waits for another of the same key and other
	// bytes. Then it takes the key over, since that writer may have died.
	rivalPatience = 2 * time.Second
	rivalPoll     = 50 * time.Millisecond
	hashBytes     = 256 << 10
)

// put is one object on its way in.
type put struct {
	// item's Generation is a life that this put has given up, and its Nodes have failed it.
	item directory.Item
	data []byte
	// result is the latest word on it.
	result directory.Result

	attempts int
	// failed is set if this attempt's write fell short. cause is the latest reason.
	failed bool
	cause  error

	rival      directory.Result
	rivalSince time.Time
}

func (p *put) info(namespace placement.Namespace) disk.Info {
	return disk.Info{
		Name: disk.Name{Namespace: namespace, Key: p.item.Key}, Size: p.item.Size, Checksum: disk.Checksum(p.item.Checksum),
		Generation: uint64(p.result.Generation), Position: uint64(p.result.Generation),
	}
}

// note records how a write to one holder went.
func (p *put) note(m *cluster.Member, superseded bool, err error) {
	if err != nil {
		p.failed, p.cause, p.item.Nodes = true, errorOn(m, err), append(p.item.Nodes, m.ID)
	} else if superseded {
		p.failed, p.cause = true, errorOn(m, disk.ErrSuperseded)
	}
}

// Blob is a small object to put.
type Blob struct {
	Key  placement.Key
	Data []byte
	// BeforeFence, if not 0, makes the put Stale once the map's collection fence has reached it.
	BeforeFence uint64
}

// Put stores objects of up to [disk.SmallObject] bytes. Each result is
// Committed, Exists, Conflict, Stale, Full or Unavailable. It is safe to repeat.
func (k *Keeper) Put(ctx context.Context, namespace placement.Namespace, blobs []Blob) ([]directory.Result, error) {
	all, first := make([]*put, len(blobs)), make(map[placement.Key]*put, len(blobs))
	var distinct []*put
	sums := checksums(blobs)
	for i, b := range blobs {
		all[i] = &put{item: directory.Item{Key: b.Key, Size: uint64(len(b.Data)), Checksum: sums[i][:], BeforeFence: b.BeforeFence}, data: b.Data}
		if first[b.Key] == nil {
			first[b.Key], distinct = all[i], append(distinct, all[i])
		}
	}
	err := k.carry(ctx, namespace, distinct, func(view *cluster.View, puts []*put) error {
		k.writeSmall(ctx, view, namespace, puts)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return each.Map(all, func(p *put) directory.Result {
		r := first[p.item.Key].result
		switch {
		case first[p.item.Key] == p, r.Status == directory.Stale, r.Status == directory.Full, r.Status == directory.Unavailable:
		case bytes.Equal(r.Checksum, p.item.Checksum):
			r.Status, r.Reason = directory.Exists, ""
		default:
			r.Status, r.Reason = directory.Conflict, "the key holds other bytes"
		}
		return r
	}), nil
}

// checksums takes a helper for every hashBytes, since nothing can be reserved until it is done.
func checksums(blobs []Blob) []disk.Checksum {
	sums, total := make([]disk.Checksum, len(blobs)), 0
	for _, b := range blobs {
		total += len(b.Data)
	}
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1) - 1); i < len(blobs); i = int(next.Add(1) - 1) {
			sums[i] = sha256.Sum256(blobs[i].Data)
		}
	}
	var helpers sync.WaitGroup
	for range min(total/hashBytes, len(blobs)-1, runtime.GOMAXPROCS(0)-1) {
		helpers.Go(work)
	}
	work()
	helpers.Wait()
	return sums
}

// carry takes puts through reserve, write and commit. When a holder fails, the
// put starts again under a new generation, on other nodes.
func (k *Keeper) carry(ctx context.Context, namespace placement.Namespace, open []*put, write func(*cluster.View, []*put) error) error {
	if err := k.checkFree(ctx, namespace, open); err != nil {
		return err
	}
	for len(open) > 0 {
		view, err := k.advance(ctx, directory.Reserve, namespace, open, func(p *put) directory.Item { return p.item })
		if err != nil {
			return err
		}
		var waiting, reserved []*put
		for _, p := range open {
			switch {
			case p.result.Status != directory.Reserved && p.result.Status != directory.Pending:
				p.explain()
			case p.result.Size != p.item.Size || !bytes.Equal(p.result.Checksum, p.item.Checksum):
				p.awaitRival()
				waiting = append(waiting, p)
			default:
				p.attempts, p.failed = p.attempts+1, false
				reserved = append(reserved, p)
			}
		}
		if len(reserved) > 0 {
			if err := write(view, reserved); err != nil {
				return err
			}
		} else if len(waiting) > 0 && !wait.Sleep(ctx, rivalPoll) {
			return fmt.Errorf("waiting for another put of key %q: %w", waiting[0].item.Key, ctx.Err())
		}
		if open, err = k.commit(ctx, namespace, reserved); err != nil {
			return err
		}
		open = append(open, waiting...)
	}
	return nil
}

func (k *Keeper) advance(ctx context.Context, verb directory.Verb, namespace placement.Namespace, puts []*put, item func(*put) directory.Item) (*cluster.View, error) {
	results, view, err := k.applyVerified(ctx, &directory.Request{Verb: verb, Namespace: namespace, Managed: true, Items: each.Map(puts, item)})
	if err != nil {
		return nil, err
	}
	for i, p := range puts {
		p.result = results[i]
	}
	return view, nil
}

// commit returns the puts that must start again.
func (k *Keeper) commit(ctx context.Context, namespace placement.Namespace, puts []*put) (again []*put, err error) {
	for _, p := range puts {
		p.item.Generation = p.result.Generation
	}
	if written := slices.DeleteFunc(slices.Clone(puts), func(p *put) bool { return p.failed }); len(written) > 0 {
		_, err := k.advance(ctx, directory.Commit, namespace, written, func(p *put) directory.Item {
			return directory.Item{Key: p.item.Key, Generation: p.result.Generation, BeforeFence: p.item.BeforeFence}
		})
		if err != nil {
			return nil, err
		}
	}
	for _, p := range puts {
		switch {
		case p.result.Status == directory.Committed:
		case p.attempts < putAttempts:
			again = append(again, p)
		default:
			p.result = directory.Result{Status: directory.Unavailable, Reason: fmt.Sprintf("it was not stored in %d attempts", p.attempts)}
			p.explain()
		}
	}
	return again, nil
}

func (p *put) awaitRival() {
	if p.rival.Generation != p.result.Generation {
		// The spread lets one of several waiting puts go first.
		p.rival, p.rivalSince = p.result, time.Now().Add(rand.N(rivalPatience/4))
	}
	if time.Since(p.rivalSince) > rivalPatience {
		p.item.Generation = p.rival.Generation
	}
}

// explain adds to a refusal why some nodes were left out.
func (p *put) explain() {
	if p.cause == nil || p.result.Status != directory.Full && p.result.Status != directory.Unavailable {
		return
	}
	p.result.Reason = status.Convert(p.cause).Message() + "; so " + p.result.Reason
	if p.result.Status = directory.Unavailable; status.Code(p.cause) == codes.ResourceExhausted {
		p.result.Status = directory.Full
	}
}

// writeSmall sends each holder its share in one call.
func (k *Keeper) writeSmall(ctx context.Context, view *cluster.View, namespace placement.Namespace, puts []*put) {
	copies, shares := make([]*peerpb.SmallCopy, len(puts)), map[placement.NodeID][]int{}
	for i, p := range puts {
		copies[i] = &peerpb.SmallCopy{Info: encodeInfo(p.info(namespace)), Data: p.data, Crc32C: crc32.Checksum(p.data, castagnoli)}
		for _, id := range p.result.Holders {
			shares[id] = append(shares[id], i)
		}
	}
	var mu sync.Mutex
	byNode(k.self(), shares, func(id placement.NodeID, share []int) {
		m := view.Member(id)
		response, err := k.holderOn(m).Write(ctx, &peerpb.WriteRequest{
			Identity: m.Identity, Namespace: string(namespace), Copies: each.Map(share, func(i int) *peerpb.SmallCopy { return copies[i] }),
		})
		if err == nil && len(response.GetSuperseded()) != len(share) {
			err = errGarbled
		}
		mu.Lock()
		defer mu.Unlock()
		for n, i := range share {
			puts[i].note(m, err == nil && response.GetSuperseded()[n], err)
		}
	})
}
