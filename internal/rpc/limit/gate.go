// Package admission bounds what users' gRPC calls can hold on a node.
//
// A call that finds no room is refused at once, as not applied, and never
// queued. Calls between nodes take no room: each serves a user's call that some
// node has admitted, so making them wait could only deadlock.
package admission

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/placer/placer/internal/rpc"
	v1 "github.com/placer/placer/proto/placer/v1"
)

const (
	messageBytes = 4 << 20
	// moverMessageBytes has room for a cause beside each task of the largest batch.
	moverMessageBytes = 16 << 20
	// moverIdle is long because a mover is silent while it copies.
	moverIdle = 24 * time.Hour
)

// Limits is what one node takes at once. Zero fields take the defaults.
type Limits struct {
	Calls, OperatorCalls, Batches, Listings, Transfers, Movers int64
	// Bytes is for the calls that carry keys, as [weigh] counts them. GetObjects has as much again.
	Bytes int64
	// Stall is how long a client may keep a call waiting while others are refused,
	// and Idle how long otherwise.
	Stall, Idle time.Duration
}

// Gate admits calls. It is safe for concurrent use.
type Gate struct {
	authorize func(ctx context.Context, method string) error
	stall     time.Duration
	classes   map[string]*class
	// operator is the class of every method that is not in classes.
	operator *class
}

// class is methods that share their limits, and so cannot starve the others.
type class struct {
	places *room
	// bytes is nil unless requests are weighed.
	bytes        *room
	messageBytes int
	idle         time.Duration
}

// New returns a gate. It asks authorize before it reads a request, so strangers take no room.
func New(l Limits, authorize func(ctx context.Context, method string) error) *Gate {
	g := &Gate{authorize: authorize, stall: cmp.Or(l.Stall, 30*time.Second), classes: map[string]*class{}}
	bytes := cmp.Or(l.Bytes, 256<<20)
	requests := newRoom(bytes, fmt.Sprintf("%d MiB of requests", bytes>>20))
	add := func(size int64, what string, methods ...string) *class {
		c := &class{places: newRoom(size, fmt.Sprintf("%d %s", size, what)), messageBytes: messageBytes, idle: cmp.Or(l.Idle, 10*time.Minute)}
		for _, method := range methods {
			g.classes[method] = c
		}
		return c
	}
	g.operator = add(cmp.Or(l.OperatorCalls, 256), "operators' calls")
	add(cmp.Or(l.Calls, 8192), "calls",
		v1.PlacerService_Reserve_FullMethodName, v1.PlacerService_Commit_FullMethodName, v1.PlacerService_Place_FullMethodName,
		v1.PlacerService_Delete_FullMethodName, v1.PlacerService_Locate_FullMethodName, v1.PlacerService_Import_FullMethodName,
		v1.PlacerService_Candidates_FullMethodName, v1.PlacerService_GetEpoch_FullMethodName, v1.RebalanceService_ReportLost_FullMethodName,
		v1.RebalanceService_ConfirmCopies_FullMethodName,
		v1.ObjectService_PutObjects_FullMethodName, v1.ObjectService_HaveObjects_FullMethodName, v1.ObjectService_StatObject_FullMethodName,
	).bytes = requests
	// These are small and have large answers, so many would keep writers out.
	add(cmp.Or(l.Calls, 8192), "reads of small objects", v1.ObjectService_GetObjects_FullMethodName).bytes = newRoom(bytes, fmt.Sprintf("%d MiB of small objects", bytes>>20))
	add(cmp.Or(l.Batches, 1024), "Batch streams", v1.PlacerService_Batch_FullMethodName).bytes = requests
	add(cmp.Or(l.Listings, 64), "listings and checks",
		v1.PlacerService_List_FullMethodName, v1.RebalanceService_Check_FullMethodName, v1.ObjectService_CheckObjects_FullMethodName)
	add(cmp.Or(l.Transfers, 512), "streamed puts and gets", v1.ObjectService_PutObject_FullMethodName, v1.ObjectService_GetObject_FullMethodName)
	movers := add(cmp.Or(l.Movers, 1024), "movers", v1.RebalanceService_Move_FullMethodName)
	movers.messageBytes, movers.idle = moverMessageBytes, moverIdle
	return g
}

func (g *Gate) classOf(method string) *class { return cmp.Or(g.classes[method], g.operator) }

// room is an amount that calls take and give back.
type room struct {
	size    int64
	refusal error
	used    atomic.Int64
	// refusedAt is nil until somebody has been turned away.
	refusedAt atomic.Pointer[time.Time]
}

func newRoom(size int64, what string) *room {
	return &room{size: size, refusal: rpc.NotApplied(fmt.Errorf("the node is busy: it serves %s at once, so try again shortly", what))}
}

// take succeeds if any room is left at all, so that small calls cannot keep a large one out.
func (r *room) take(amount int64) error {
	for {
		used := r.used.Load()
		if used >= r.size {
			r.refusedAt.Store(new(time.Now()))
			return r.refusal
		}
		if amount == 0 || r.used.CompareAndSwap(used, used+amount) {
			return nil
		}
	}
}

func (r *room) give(amount int64) { r.used.Add(-amount) }

func (r *room) refusedWithin(d time.Duration) bool {
	at := r.refusedAt.Load()
	return at != nil && time.Since(*at) < d
}
