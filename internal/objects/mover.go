package objects

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	moverBatch = 4096
	// moverPause follows a wait that brought no task.
	moverPause = 500 * time.Millisecond
	// copiesAtOnce is the number of large objects, or runs of small ones, under way to a node.
	copiesAtOnce = 4
)

var errOutdated = errors.New("the object has changed since the task was made")

// move does the managed tasks whose target is this node.
func (s *Service) move(ctx context.Context) {
	c := s.joined.Load()
	feed := c.Rebalancer.NewFeed(rebalance.Mover{Filter: rebalance.Filter{Node: c.Home.Self, Managed: true}, Ordered: true})
	defer feed.Close()
	for ctx.Err() == nil {
		// Whatever goes wrong, the tasks come again, and "rebalance status" shows their failures.
		tasks, _, _ := feed.Next(ctx, moverBatch)
		if len(tasks) == 0 {
			wait.Sleep(ctx, moverPause)
			continue
		}
		answers := s.doTasks(ctx, tasks)
		s.settling.Lock()
		_ = feed.Settle(ctx, answers)
		s.settling.Unlock()
	}
}

// transfer is a copy to be made on this node.
type transfer struct {
	*Object
	// done hears the outcome once.
	done func(error)
}

// doTasks never says that a source is missing: each holder speaks for its own copies.
func (s *Service) doTasks(ctx context.Context, tasks []rebalance.Task) []rebalance.Answer {
	answers := each.Map(tasks, func(t rebalance.Task) rebalance.Answer { return rebalance.Answer{Task: t} })
	var drops, copies []*rebalance.Answer
	for i, t := range tasks {
		if t.Op == record.Drop {
			drops = append(drops, &answers[i])
		} else {
			copies = append(copies, &answers[i])
		}
	}
	if len(drops) > 0 {
		err := s.Store.Drop(each.Map(drops, func(a *rebalance.Answer) disk.Drop {
			return disk.Drop{Name: taskName(a), Position: uint64(a.Position)}
		}))
		for _, a := range drops {
			answer(a, err)
		}
	}
	_ = byNamespace(copies, func(a *rebalance.Answer) placement.Namespace { return a.Namespace },
		func(namespace placement.Namespace, some []*rebalance.Answer) error {
			s.transfer(ctx, s.sourcesOf(ctx, namespace, some))
			return nil
		})
	return answers
}

func taskName(a *rebalance.Answer) disk.Name {
	key, _ := placement.ParseKey(a.Key) // it came from a record
	return disk.Name{Namespace: a.Namespace, Key: key}
}

func answer(a *rebalance.Answer, err error) {
	if err == nil {
		a.Result = rebalance.Done
	} else {
		a.Cause = status.Convert(rpc.Status(err)).Message()
	}
}

// sourcesOf finds the objects of copy tasks, and answers those that need no transfer.
func (s *Service) sourcesOf(ctx context.Context, namespace placement.Namespace, tasks []*rebalance.Answer) (transfers []transfer) {
	results, view, err := s.apply(ctx, locateRequest(namespace, each.Map(tasks, func(a *rebalance.Answer) placement.Key { return taskName(a).Key })))
	for i, a := range tasks {
		if err != nil {
			answer(a, err)
			continue
		}
		switch o, err := s.objectAt(taskName(a), results[i], view); {
		case err != nil:
			answer(a, err)
		case o == nil || o.Generation > uint64(a.Position):
			answer(a, errOutdated)
		case a.Op == record.Confirm && s.checkOwn(o.Name, o.Checksum[:], unpaced(ctx)) == nil:
			answer(a, nil)
		default:
			if !slices.Contains(o.holders, a.From) { // the copy that awaits its drop
				o.holders = slices.Insert(o.holders, 0, a.From)
			}
			o.Position = uint64(a.Position)
			transfers = append(transfers, transfer{o, func(err error) { answer(a, err) }})
		}
	}
	return transfers
}

// transfer copies objects of one namespace from their holders into this node's
// store, and checks their SHA-256 on the way.
func (s *Service) transfer(ctx context.Context, transfers []transfer) {
	var group errgroup.Group
	group.SetLimit(copiesAtOnce)
	var run []transfer
	var bytes uint64
	flush := func() {
		if small := run; len(small) > 0 {
			group.Go(func() error {
				s.transferSmall(ctx, small)
				return nil
			})
		}
		run, bytes = nil, 0
	}
	for _, t := range transfers {
		if t.Size > disk.SmallObject {
			group.Go(func() error {
				t.done(s.Store.Write(t.Info, &StreamReader{Next: s.Stream(ctx, t.Object, 0, t.Size)}, room.Ordinary))
				return nil
			})
			continue
		}
		if bytes+t.Size > readBytes {
			flush()
		}
		run, bytes = append(run, t), bytes+t.Size
	}
	flush()
	_ = group.Wait() // errors go to done
}

func (s *Service) transferSmall(ctx context.Context, transfers []transfer) {
	data, errs := s.ReadWhole(ctx, each.Map(transfers, func(t transfer) *Object { return t.Object }))
	var objects []disk.Object
	var arrived []transfer
	for i, t := range transfers {
		switch {
		case errs[i] != nil:
			t.done(errs[i])
		case sha256.Sum256(data[i]) != t.Checksum:
			t.done(disk.ErrMismatch)
		default:
			objects, arrived = append(objects, disk.Object{Info: t.Info, Data: data[i]}), append(arrived, t)
		}
	}
	if len(objects) == 0 {
		return
	}
	superseded, err := s.Store.Put(objects, room.Ordinary)
	for i, t := range arrived {
		if err == nil && superseded[i] {
			t.done(disk.ErrSuperseded)
		} else {
			t.done(err)
		}
	}
}
