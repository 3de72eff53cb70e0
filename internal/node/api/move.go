package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	defaultTasks = 1024
	longestCause = 512
)

// Move implements RebalanceService.
func (s Rebalance) Move(stream grpc.BidiStreamingServer[placerv1.MoveRequest, placerv1.MoveResponse]) error {
	err := s.feedMover(stream.Context(), stream)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (s Rebalance) feedMover(ctx context.Context, stream grpc.BidiStreamingServer[placerv1.MoveRequest, placerv1.MoveResponse]) error {
	in, err := stream.Recv()
	if err != nil {
		return err
	}
	node := in.GetNode()
	filter, err := s.registerMover(ctx, node)
	if err != nil {
		return err
	}
	feed := s.Rebalancer.NewFeed(rebalance.Mover{Filter: filter, Ordered: in.GetOrdered(), ID: record.MoverID(in.GetMoverId()), Resumed: in.GetResumed()})
	defer feed.Close()
	for firstID := uint64(1); !in.GetLast(); {
		select {
		case <-s.Stopping:
			return errors.New("the node is stopping")
		default:
		}
		if view := s.Registry.View(); node != "" && (view.Named(node) == nil || view.Named(node).ID != filter.Node) {
			return errors.New("the mover's node has been removed or replaced") // it connects again, and finds out which
		}
		tasks, view, err := feed.Next(ctx, int(min(cmp.Or(in.GetMaxTasks(), defaultTasks), rpc.MaxKeys)))
		if err != nil {
			return err
		}
		out := new(placerv1.MoveResponse)
		for i, t := range tasks {
			out.Tasks = append(out.Tasks, t.Message(view.Map))
			out.Tasks[i].Id = firstID + uint64(i)
		}
		if err := stream.Send(out); err != nil {
			return err
		}
		if in, err = stream.Recv(); err != nil {
			return err
		}
		if scope, err := s.scopeOf(ctx); err != nil || scope != filter.Scope {
			return cmp.Or(err, errors.New("the namespaces of the mover's token have changed")) // it connects again, for the new ones
		}
		if err := feed.Settle(ctx, answersTo(tasks, firstID, in)); err != nil {
			return err
		}
		firstID += uint64(len(tasks))
	}
	return stream.Send(new(placerv1.MoveResponse))
}

// scopeOf returns the namespaces of the caller's token.
func (s Rebalance) scopeOf(ctx context.Context) (rebalance.Scope, error) {
	namespaces, all := s.Guard.Readable(ctx)
	if !all && len(namespaces) == 0 {
		return "", status.Error(codes.Unauthenticated, "the token has been revoked")
	}
	return rebalance.ScopeOf(namespaces), nil
}

// registerMover records that the cluster has a mover, and returns the filter for its tasks.
// A mover for some namespaces changes no setting, since those concern the others too.
func (s Rebalance) registerMover(ctx context.Context, node string) (filter rebalance.Filter, err error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	if filter.Scope, err = s.scopeOf(ctx); err != nil {
		return filter, err
	}
	_, err = s.Registry.Update(ctx, func(m *cluster.Map) error {
		if filter.Scope == rebalance.AllNamespaces {
			m.Settings.HadMover, m.Settings.ForgetDrops = true, false
		}
		if node == "" {
			return nil
		}
		member, err := mustFind(m, node)
		if err == nil {
			filter.Node = member.ID
		}
		return err
	})
	return filter, err
}

// ReleaseKeys implements RebalanceService.
func (s Rebalance) ReleaseKeys(ctx context.Context, _ *placerv1.ReleaseKeysRequest) (*placerv1.ReleaseKeysResponse, error) {
	scope, err := s.scopeOf(ctx)
	if err != nil {
		return nil, err
	}
	if stores, _ := s.Registry.View().Stores(); stores > 0 && scope == rebalance.AllNamespaces {
		_, err := s.Router.UpdateMap(ctx, func(m *cluster.Map) error {
			m.Releases++
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	keys, err := s.Rebalancer.Release(ctx, rebalance.AllMovers, scope)
	return &placerv1.ReleaseKeysResponse{Keys: keys}, err
}

// answersTo counts silence as a failure, unless the mover is leaving.
func answersTo(tasks []rebalance.Task, firstID uint64, in *placerv1.MoveRequest) (answers []rebalance.Answer) {
	results := map[uint64]*placerv1.TaskResult{}
	for _, r := range in.GetResults() {
		results[r.GetId()] = r
	}
	for i, t := range tasks {
		a := rebalance.Answer{Task: t, Cause: "the mover gave no answer"}
		switch r := results[firstID+uint64(i)]; {
		case r.GetResult() == placerv1.Result_RESULT_OK:
			a.Result, a.Cause = rebalance.Done, ""
		case r.GetResult() == placerv1.Result_RESULT_SOURCE_MISSING:
			a.Result = rebalance.SourceMissing
		case in.GetLast():
			a.Result = rebalance.Abandoned
		case r != nil:
			a.Cause = strings.ToValidUTF8(r.GetCause()[:min(len(r.GetCause()), longestCause)], "")
		}
		answers = append(answers, a)
	}
	return answers
}
