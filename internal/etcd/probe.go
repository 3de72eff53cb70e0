package etcd

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/placer/placer/internal/wait"
)

const (
	probeTimeout = 10 * time.Second
	// A member lags if it takes lagFactor times as long as the quickest, and lagMargin more.
	// So members that are equally slow never lag.
	lagFactor = 4
	lagMargin = 250 * time.Millisecond
	lagStep   = 25 * time.Millisecond
	// Each move doubles the margin for the next, until calmAfter has passed without one.
	// So a node does not chase members that all stall now and then.
	mostMargin = 2 * time.Second
	calmAfter  = 30 * time.Second
)

// probe returns once the member has served a read that a quorum confirmed. A member that is frozen
// or cut off still gives its status, but cannot do that. etcd looks at the user last, so a refusal
// proves as much, and comes without a header.
func (l *link) probe(ctx context.Context) (*pb.ResponseHeader, error) {
	for {
		response, err := pb.NewKVClient(l.conn).Range(ctx, &pb.RangeRequest{Key: []byte(Prefix), CountOnly: true}, anonymous{}, grpc.WaitForReady(true))
		if err == nil || Denied(err) {
			return response.GetHeader(), nil
		}
		if !transient(err) || !wait.Sleep(ctx, firstPause) {
			return nil, err
		}
	}
}

// chooseMember probes all members, and moves to the quickest if the present one lags behind it.
func (m *members) chooseMember(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	type answer struct {
		*link
		term uint64
	}
	r, links, began := m.route.Load(), m.all(), time.Now()
	answers, served := make(chan answer, len(links)), make(chan struct{})
	for _, l := range links {
		go func() {
			if header, err := l.probe(ctx); err == nil {
				answers <- answer{l, header.GetRaftTerm()}
				if l == r.link {
					close(served)
				}
			}
		}()
	}
	select {
	case quickest := <-answers:
		if time.Since(m.moved) > calmAfter {
			m.margin = lagMargin
		}
		gone := r.conn.GetState() == connectivity.TransientFailure
		if quickest.link == r.link || !gone && !lags(served, time.Since(began), m.margin) {
			m.reroute(r, r.link, quickest.term)
		} else if m.reroute(r, quickest.link, quickest.term) {
			m.moved, m.margin = time.Now(), min(2*m.margin, mostMargin)
			m.log.Warn("an etcd member is not serving, or lags behind the others, so this node has moved to another", "from", r.url, "to", quickest.url)
		}
	case <-ctx.Done():
	}
}

// lags waits for done, after the quickest member has taken the given time, and reports whether it gave up.
// It waits in steps, so that a pause of this process is not held against a member.
func lags(done <-chan struct{}, quickest, margin time.Duration) bool {
	for range ((lagFactor-1)*quickest + margin) / lagStep {
		select {
		case <-done:
			return false
		case <-time.After(lagStep):
		}
	}
	return true
}
