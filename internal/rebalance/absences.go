package rebalance

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	watchInterval = 500 * time.Millisecond
	// restartTime is how long a wait allows for a node to restart, or for gossip to find it dead.
	restartTime = 20 * time.Second
	// soon is how near its down-after a node must be for a wait to see its repair through.
	soon = time.Minute
)

// absences times the nodes that do not answer. Every node keeps these clocks, so
// that a new coordinator does not start them again.
type absences struct {
	*Rebalancer

	mu sync.Mutex
	// silent is since when gossip has given each node up, and unanswered since when
	// one that gossip still believes in has not answered a call.
	silent, unanswered map[placement.NodeID]time.Time
}

// update returns how long each silent node that is not yet down has been silent.
func (a *absences) update(view *cluster.View) (away map[placement.NodeID]time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	away = map[placement.NodeID]time.Duration{}
	for i := range view.Members {
		m := &view.Members[i]
		if m.State == placement.Removed || a.Gossip.Load(m).Alive {
			delete(a.silent, m.ID)
			continue
		}
		if a.silent[m.ID].IsZero() {
			a.silent[m.ID] = time.Now()
		}
		if !m.Down {
			away[m.ID] = time.Since(a.silent[m.ID])
		}
	}
	return away
}

// watch marks nodes as down after down-after, and as back when they are.
func (a *absences) watch(ctx context.Context) {
	view := a.registry.View()
	away := a.update(view)
	if !a.coordinating() {
		return
	}
	down := a.overdue(ctx, view, away)
	for i := range view.Members {
		if m := &view.Members[i]; a.isBack(m) {
			down[m.ID] = false
		}
	}
	if len(down) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	_, err := a.registry.Update(ctx, func(m *cluster.Map) error {
		for id, is := range down {
			m.SetDown(m.Member(id), is)
		}
		return nil
	})
	if err != nil {
		return // the next look tries again
	}
	for id, is := range down {
		if is {
			a.Log.Warn("a node is down, and its copies will be made again elsewhere", "node", view.Member(id).Name)
		} else {
			a.Log.Info("a node is back", "node", view.Member(id).Name)
		}
	}
}

// isBack waits until a node that is down is healthy, since the copies that replaced its own are dropped then.
func (a *absences) isBack(m *cluster.Member) bool {
	load := a.Gossip.Load(m)
	return m.Down && load.Alive && !load.Sick
}

// overdue returns the nodes to mark as down. It calls every node first: gossip
// finds deaths one by one, and may itself be what is cut off.
func (a *absences) overdue(ctx context.Context, view *cluster.View, away map[placement.NodeID]time.Duration) map[placement.NodeID]bool {
	down := map[placement.NodeID]bool{}
	for id, silence := range away {
		if silence >= view.Settings.DownAfter && len(away) <= mayBeAway(view) {
			down[id] = true
		}
	}
	if len(down) == 0 {
		return down
	}
	unreachable, gone := a.probe(ctx, view), 0
	for i := range view.Members {
		m := &view.Members[i]
		_, silent := away[m.ID]
		if diskGone := silent && a.Gossip.Running(m); diskGone || slices.Contains(unreachable, m.ID) {
			gone++
		} else {
			delete(down, m.ID)
		}
	}
	if gone > mayBeAway(view) {
		clear(down)
	}
	return down
}

func mayBeAway(view *cluster.View) int {
	nodes := 0
	for _, m := range view.Members {
		if counts(view.Map, m.ID) {
			nodes++
		}
	}
	return max(1, int(view.Settings.MaxDown*float64(nodes)))
}

// probe returns the nodes that count and do not answer a call.
func (a *absences) probe(ctx context.Context, view *cluster.View) (unreachable []placement.NodeID) {
	asked := slices.DeleteFunc(slices.Clone(view.Members), func(m cluster.Member) bool { return !counts(view.Map, m.ID) })
	answering := a.Router.Answering(ctx, asked)
	for _, m := range asked {
		if !answering[m.ID] {
			unreachable = append(unreachable, m.ID)
		}
	}
	return unreachable
}

// tooMany says so if repair waits for an operator.
func (a *absences) tooMany(view *cluster.View) []*placerv1.Blocker {
	away := a.update(view)
	if len(away) <= mayBeAway(view) {
		return nil
	}
	var names []string
	for id := range away {
		names = append(names, view.Member(id).Name)
	}
	slices.Sort(names)
	return []*placerv1.Blocker{{Kind: "too-many-down", Message: fmt.Sprintf("%d nodes are away at once (%s), which is more than max-down allows, "+
		`so repair waits for an operator: bring them back, or run "placerctl config set max-down 1" to repair all the same.`,
		len(names), strings.Join(names, ", "))}}
}

// worthWaitingFor returns why it is too early to call the cluster settled or
// stuck: a node has only just gone or come back, or is about to count as down.
func (a *absences) worthWaitingFor(ctx context.Context, view *cluster.View, heldUp bool) (reasons []string) {
	unreachable, away := a.probe(ctx, view), a.update(view)
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := range view.Members {
		m := &view.Members[i]
		silence, silent := away[m.ID]
		if !slices.Contains(unreachable, m.ID) {
			delete(a.unanswered, m.ID)
		} else if a.unanswered[m.ID].IsZero() {
			a.unanswered[m.ID] = time.Now()
		}
		switch left := view.Settings.DownAfter - silence; {
		case a.isBack(m):
			reasons = append(reasons, fmt.Sprintf("Node %q has just come back.", m.Name))
		case m.Unchecked() && a.Gossip.Load(m).Alive:
			reasons = append(reasons, fmt.Sprintf("Node %q is comparing its disk with the directory.", m.Name))
		case m.StoreUnchecked() && a.Gossip.Load(m).Alive:
			reasons = append(reasons, fmt.Sprintf("Node %q is comparing its store with the directory.", m.Name))
		case silent && left < soon && left > -restartTime && len(away) <= mayBeAway(view):
			reasons = append(reasons, fmt.Sprintf("Node %q counts as down in %s.", m.Name, max(left, 0).Round(time.Second)))
		case silent && heldUp && silence < restartTime && len(away) <= mayBeAway(view),
			!silent && (heldUp || view.Settings.DownAfter < soon) && time.Since(a.unanswered[m.ID]) < restartTime:
			reasons = append(reasons, fmt.Sprintf("Node %q has only just stopped answering.", m.Name))
		}
	}
	return reasons
}
