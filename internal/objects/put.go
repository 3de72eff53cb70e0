package objects

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// putAttempts bounds how often one put writes its bytes.
	putAttempts = 16
	// rivalTimeout is how long a put waits for a rival, which is an unfinished put of the
	// same key with other bytes. Then it takes the key over, since that writer may have died.
	rivalTimeout = 2 * time.Second
	rivalPoll    = 50 * time.Millisecond
)

// put is the state of one object that is being put.
type put struct {
	// item is what the next reserve asks for. Its Generation is a reservation to
	// replace, and its Nodes are those to avoid because a write to them failed.
	item directory.Item
	data []byte
	// attached means that the object is external, and goes to attached stores.
	attached bool
	// result is the directory's latest answer.
	result directory.Result
	// reservation is the latest that this put has made itself, and not just joined.
	reservation record.Position

	attempts int
	// failed is set if some holder lacks this attempt's bytes. cause is the latest reason.
	failed bool
	cause  error
	// refusal is a holder's word that the key cannot take these bytes.
	refusal error

	rival      directory.Result
	rivalSince time.Time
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
func (s *Service) Put(ctx context.Context, namespace placement.Namespace, blobs []Blob) ([]directory.Result, error) {
	// Of several blobs with one key, only the first is stored.
	all, first := make([]*put, len(blobs)), make(map[placement.Key]*put, len(blobs))
	var distinct []*put
	for i, b := range blobs {
		sum := sha256.Sum256(b.Data)
		all[i] = &put{item: directory.Item{Key: b.Key, Size: uint64(len(b.Data)), Checksum: sum[:], BeforeFence: b.BeforeFence}, data: b.Data}
		if first[b.Key] == nil {
			first[b.Key], distinct = all[i], append(distinct, all[i])
		}
	}
	err := s.runPuts(ctx, namespace, distinct, func(view *cluster.View, puts []*put) error {
		// A call to a holder has one priority.
		var groups [room.Priorities][]*put
		for _, p := range puts {
			groups[p.item.Priority] = append(groups[p.item.Priority], p)
		}
		for _, group := range groups {
			s.writeSmall(ctx, view, namespace, group)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return each.Map(all, func(p *put) directory.Result {
		r := first[p.item.Key].result
		switch {
		case first[p.item.Key] == p, r.Status == directory.Stale, r.Status == directory.Full, r.Status == directory.Unavailable:
		case bytes.Equal(r.SHA256(), p.item.Checksum):
			r.Status, r.Reason = directory.Exists, ""
		default:
			r.Status, r.Reason = directory.Conflict, "the key holds other bytes"
		}
		return r
	}), nil
}

// runPuts takes puts through their three steps:
//
//  1. Reserve: the directory chooses the holders, or says that the object exists.
//  2. Write: every holder stores the bytes and syncs them (holder.go, then disk/write.go).
//  3. Commit: the directory marks the object as stored.
//
// When a holder fails, the put starts again under a new generation, on other nodes.
func (s *Service) runPuts(ctx context.Context, namespace placement.Namespace, open []*put, write func(*cluster.View, []*put) error) error {
	if err := s.admit(ctx, namespace, open); err != nil || len(open) == 0 {
		return err
	}
	defer s.release(ctx, namespace, open)
	for len(open) > 0 {
		view, reserved, waiting, err := s.reserve(ctx, namespace, open)
		if err != nil {
			return err
		}
		if len(reserved) > 0 {
			if err := write(view, reserved); err != nil {
				return err
			}
		} else if len(waiting) > 0 && !wait.Sleep(ctx, rivalPoll) {
			return fmt.Errorf("waiting for another put of key %q: %w", waiting[0].item.Key, ctx.Err())
		}
		again, err := s.commit(ctx, namespace, reserved)
		if err != nil {
			return err
		}
		open = slices.Concat(again, waiting)
	}
	return nil
}

// reserve returns the puts that may write now, and those that must ask again, as after
// waiting for a rival. The others have their final result.
func (s *Service) reserve(ctx context.Context, namespace placement.Namespace, puts []*put) (view *cluster.View, reserved, waiting []*put, err error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, nil, err
	}
	longer, cancel := lingering(ctx)
	defer cancel()
	view, err = s.askDirectory(longer, directory.Reserve, namespace, puts, func(p *put) directory.Item { return p.item })
	if err != nil {
		return nil, nil, nil, err
	}
	waiting = s.checkHits(ctx, view, namespace, puts)
	for _, p := range puts {
		if p.result.Status == directory.Reserved {
			p.reservation = p.result.Generation
		}
		switch {
		case p.result.Status != directory.Reserved && p.result.Status != directory.Pending:
			p.explain()
			if p.result.Status == directory.Full && s.raisePriority(ctx, namespace, p) {
				waiting = append(waiting, p)
			}
		case p.result.Status == directory.Pending && (p.result.Size != p.item.Size || !bytes.Equal(p.result.SHA256(), p.item.Checksum)):
			p.noteRival()
			waiting = append(waiting, p)
		default:
			p.attempts, p.failed = p.attempts+1, false
			reserved = append(reserved, p)
		}
	}
	return view, reserved, waiting, ctx.Err()
}

// raisePriority reports whether a put that has found the cluster full may start again with a higher priority.
func (s *Service) raisePriority(ctx context.Context, namespace placement.Namespace, p *put) bool {
	if s.Priority == nil || p.item.Priority != room.Ordinary {
		return false
	}
	p.item.Priority = s.Priority(namespace, p.item.Key.String(), p.item.Size, func(text string) bool {
		key, err := placement.ParseKey(text)
		if err != nil {
			return false
		}
		results, _, err := s.apply(ctx, locateRequest(namespace, []placement.Key{key}))
		return err == nil && results[0].Status == directory.Stored
	})
	p.item.Nodes = nil // their disks may take it now
	return p.item.Priority != room.Ordinary
}

// writeSmall sends each holder all of its copies in one call.
func (s *Service) writeSmall(ctx context.Context, view *cluster.View, namespace placement.Namespace, puts []*put) {
	copies, shares := make([]*peerpb.SmallCopy, len(puts)), map[placement.NodeID][]int{}
	for i, p := range puts {
		copies[i] = &peerpb.SmallCopy{Info: encodeInfo(p.info(namespace)), Data: p.data, Crc32C: crc32.Checksum(p.data, castagnoli)}
		for _, id := range p.result.Holders {
			shares[id] = append(shares[id], i)
		}
	}
	var mu sync.Mutex
	byNode(shares, func(id placement.NodeID, share []int) {
		m := view.Member(id)
		ctx, cancel := s.whileResponsive(ctx, m)
		defer cancel()
		response, err := s.holderOn(m).Write(ctx, &peerpb.WriteRequest{
			Identity: m.Identity, Namespace: string(namespace), Copies: each.Map(share, func(i int) *peerpb.SmallCopy { return copies[i] }),
			Priority: uint32(puts[0].item.Priority), Attached: puts[0].attached,
		})
		if err == nil && len(response.GetSuperseded()) != len(share) {
			err = errGarbled
		}
		mu.Lock()
		defer mu.Unlock()
		for n, i := range share {
			own := response.GetFailures()[uint32(n)] // without one, the code is OK and the error nil
			puts[i].noteWrite(m, err == nil && response.GetSuperseded()[n], cmp.Or(causeOf(ctx, err), status.Error(codes.Code(own.GetCode()), own.GetMessage())))
		}
	})
}

// commit marks the puts that every holder has written as stored, and returns those that must start again.
func (s *Service) commit(ctx context.Context, namespace placement.Namespace, puts []*put) (again []*put, err error) {
	for _, p := range puts {
		p.item.Generation = p.result.Generation
	}
	if written := slices.DeleteFunc(slices.Clone(puts), func(p *put) bool { return p.failed }); len(written) > 0 {
		_, err := s.askDirectory(ctx, directory.Commit, namespace, written, func(p *put) directory.Item {
			return directory.Item{Key: p.item.Key, Generation: p.result.Generation, BeforeFence: p.item.BeforeFence}
		})
		if err != nil {
			return nil, err
		}
	}
	for _, p := range puts {
		switch {
		case p.result.Status == directory.Committed:
		case p.refusal != nil:
			p.result = directory.Result{Status: directory.Conflict, Reason: status.Convert(p.refusal).Message()}
		case p.attempts < putAttempts:
			again = append(again, p)
		default:
			p.result = directory.Result{Status: directory.Unavailable, Reason: fmt.Sprintf("it was not stored in %d attempts", p.attempts)}
			p.explain()
		}
	}
	return again, nil
}

// askDirectory sends one request for the puts, and stores each one's answer in its result.
func (s *Service) askDirectory(ctx context.Context, verb directory.Verb, namespace placement.Namespace, puts []*put, item func(*put) directory.Item) (*cluster.View, error) {
	results, view, err := s.applyVerified(ctx, &directory.Request{
		Verb: verb, Namespace: namespace, Managed: !puts[0].attached, Attached: puts[0].attached, Items: each.Map(puts, item),
	})
	if err != nil {
		return nil, err
	}
	for i, p := range puts {
		p.result = results[i]
	}
	return view, nil
}

// noteRival has the next reserve replace the rival's reservation, once that has stood for rivalTimeout.
func (p *put) noteRival() {
	if p.rival.Generation != p.result.Generation {
		// The jitter lets one of several waiting puts go first.
		p.rival, p.rivalSince = p.result, time.Now().Add(rand.N(rivalTimeout/4))
	}
	if time.Since(p.rivalSince) > rivalTimeout {
		p.item.Generation = p.rival.Generation
	}
}

// explain adds to a refusal why some nodes were left out.
func (p *put) explain() {
	if p.cause == nil || p.result.Status != directory.Full && p.result.Status != directory.Unavailable {
		return
	}
	p.result.Reason = status.Convert(p.cause).Message() + "; so " + p.result.Reason
	p.result.Status = directory.Unavailable
	if status.Code(p.cause) == codes.ResourceExhausted {
		p.result.Status = directory.Full
	}
}

func (p *put) info(namespace placement.Namespace) disk.Info {
	return disk.Info{
		Name: disk.Name{Namespace: namespace, Key: p.item.Key}, Size: p.item.Size, Checksum: disk.Checksum(p.item.Checksum),
		Generation: uint64(p.result.Generation), Position: uint64(p.result.Generation),
	}
}

// noteWrite records how a write to one holder went.
func (p *put) noteWrite(m *cluster.Member, superseded bool, err error) {
	if status.Code(err) == codes.AlreadyExists {
		p.failed, p.refusal = true, errorOn(m, err)
	} else if err != nil {
		p.failed, p.cause, p.item.Nodes = true, errorOn(m, err), append(p.item.Nodes, m.ID)
	} else if superseded {
		p.failed, p.cause = true, errorOn(m, disk.ErrSuperseded)
	}
}
