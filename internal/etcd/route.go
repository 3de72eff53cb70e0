package etcd

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/wait"
)

const (
	// lateAfter is how long a call may take before the members are probed.
	lateAfter = 200 * time.Millisecond
	// A call that a member fails is repeated after pauses that double. Together they outlast the choice of another member.
	firstPause, lastPause = 50 * time.Millisecond, 800 * time.Millisecond
)

var errRerouted = status.Error(codes.Unavailable, "etcd's member or leader changed during the call")

// route is where calls go: a member, in one term of etcd's leadership. When it ends, the calls
// on it are sent again. etcd would let a write that went to the old leader wait for 7 seconds.
type route struct {
	*link
	// term is 0 until a member has answered.
	term uint64
	open context.Context
	end  context.CancelFunc
}

func newRoute(ctx context.Context, l *link, term uint64) *route {
	open, end := context.WithCancel(ctx)
	return &route{l, term, open, end}
}

// reroute replaces old, unless that has been replaced already or still holds. A term of 0 is unknown.
func (m *members) reroute(old *route, l *link, term uint64) bool {
	switch {
	case l == old.link && (term == old.term || term == 0):
		return false
	case l == old.link && old.term == 0:
		return m.route.CompareAndSwap(old, &route{l, term, old.open, old.end})
	}
	next := newRoute(m.client.Ctx(), l, term)
	if !m.route.CompareAndSwap(old, next) {
		next.end()
		return false
	}
	old.end()
	return true
}

// call sends a call along the route, unless it is meant for one member.
func (m *members) call(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if conn != m.client.ActiveConnection() {
		return invoke(ctx, method, request, response, conn, opts...)
	}
	for pause := firstPause; ; {
		r := m.route.Load()
		attempt, cancel := context.WithCancel(ctx)
		detach := context.AfterFunc(r.open, cancel)
		late := time.AfterFunc(lateAfter, func() {
			for range wait.Every(attempt, lateAfter) {
				m.doubt()
			}
		})
		err := invoke(attempt, method, request, response, r.conn, opts...)
		late.Stop()
		detach()
		cancel()

		switch {
		case err == nil:
			if answer, has := response.(interface{ GetHeader() *pb.ResponseHeader }); has {
				m.reroute(r, r.link, answer.GetHeader().GetRaftTerm())
			}
			return nil
		case ctx.Err() != nil, m.client.Ctx().Err() != nil:
			return err
		case status.Code(err) == codes.Canceled && r.open.Err() != nil:
			if !repeatable(request) {
				return errRerouted
			}
		case !transient(err):
			return err
		default:
			m.doubt()
			if !repeatable(request) || pause > lastPause || !wait.Sleep(ctx, pause) {
				return err
			}
			pause *= 2
		}
	}
}

// repeatable is true of every txn, since placer guards its writes with compares.
func repeatable(request any) bool {
	switch request.(type) {
	case *pb.TxnRequest, *pb.RangeRequest, *pb.MemberListRequest, *pb.AuthenticateRequest, *pb.CompactionRequest:
		return true
	default:
		return false
	}
}

// transient is true of a member that has stopped, has lost its leader, or is handing leadership over.
func transient(err error) bool {
	s := status.Convert(err)
	return s.Code() == codes.Unavailable || s.Message() == "raft proposal dropped"
}

// stream opens a watch along the route. etcd's client resumes it on the next one.
func (m *members) stream(ctx context.Context, desc *grpc.StreamDesc, _ *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	r := m.route.Load()
	ctx, cancel := context.WithCancel(ctx)
	detach := context.AfterFunc(r.open, cancel)
	s := &routedStream{route: r, release: func() { detach(); cancel() }}
	context.AfterFunc(ctx, s.release)
	var err error
	if s.ClientStream, err = open(ctx, desc, r.conn, method, opts...); err != nil {
		return nil, s.ended(err)
	}
	return s, nil
}

type routedStream struct {
	grpc.ClientStream
	route   *route
	release func()
}

func (s *routedStream) RecvMsg(message any) error {
	if err := s.ClientStream.RecvMsg(message); err != nil {
		return s.ended(err)
	}
	return nil
}

func (s *routedStream) ended(err error) error {
	s.release()
	if s.route.open.Err() != nil {
		return errRerouted
	}
	return err
}
