package rebalance

import (
	"context"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

// Blocker is work that placer cannot do until something changes.
type Blocker struct {
	Kind string
	// Node is 0 unless one node is concerned.
	Node           placement.NodeID
	Objects, Bytes uint64
	Advice         string
}

func blockersOf(plan placement.Plan) (blockers []Blocker) {
	for _, b := range plan.Blockers {
		blockers = append(blockers, Blocker{strings.ReplaceAll(string(b.Kind), " ", "-"), b.Node, b.Objects, b.Bytes, b.Advice})
	}
	return blockers
}

// Forecast is what rebalancing would do from now on.
type Forecast struct {
	// Map is the one that was planned for.
	Map  *cluster.Map
	Plan placement.Plan
	// Now is the sum of the records, with the copies that are under way.
	Now      record.Tally
	Blockers []Blocker
}

// Forecast plans as if change were made to the map, and changes nothing.
func (r *Rebalancer) Forecast(ctx context.Context, change func(*cluster.Map) error) (*Forecast, error) {
	summaries, total, err := r.Router.Summaries(ctx)
	if err != nil {
		return nil, err
	}
	view, err := r.registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	f := &Forecast{Map: view.Clone(), Now: total}
	if err := change(f.Map); err != nil {
		return nil, err
	}
	topology, err := view.Topology.With(f.Map.Placement())
	if err != nil {
		return nil, rpc.Invalid("%v", err)
	}
	survey := r.survey(view, summaries)
	for _, added := range f.Map.Members[len(view.Members):] {
		survey.Nodes = append(survey.Nodes, placement.NodeSurvey{ID: added.ID, Alive: true})
	}
	if f.Plan, err = r.plan(ctx, &cluster.View{Map: f.Map, Topology: topology}, survey); err != nil {
		return nil, err
	}
	f.Blockers = append(blockersOf(f.Plan), r.absences.tooMany(view)...)
	return f, nil
}

// plan runs the planner here, and its rounds where the records are.
func (r *Rebalancer) plan(ctx context.Context, view *cluster.View, survey placement.Survey) (placement.Plan, error) {
	return view.Topology.PlanRebalance(survey, func(round placement.Round) (outcome placement.Outcome, err error) {
		err = r.Router.ToHome(ctx, round.Partition, func(ctx context.Context, target router.Target) (err error) {
			outcome, err = call[placement.Outcome](ctx, target.PlanRound, newRoundRequest(view, round))
			return err
		})
		return outcome, err
	})
}
