package conditions

import (
	"fmt"
	"strings"

	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// manyDrops is more than a mover that is about to be started would explain.
const manyDrops = 5000

func (l *List) findInWork(f Facts) {
	settings := f.Map.Settings
	for _, b := range f.Work.Blockers {
		// The objects and the nodes have their own conditions, from fresher facts than a plan's.
		if kind := placement.BlockerKind(b.GetKind()); kind != placement.Lost && kind != placement.Unreachable {
			problem, next, _ := strings.Cut(strings.TrimSuffix(b.GetMessage(), "."), ": ")
			l.add(RebalanceBlocked, b.GetNode(), problem, next)
		}
	}
	if f.Work.Failing > 0 {
		l.add(TasksFailing, "", units.Count(f.Work.Failing, "task has", "tasks have")+" failed, and will be tried again",
			"see the causes with "+command("rebalance status")+", and mend the mover or the store")
	}
	if settings.Paused {
		l.add(Paused, "", "rebalancing is paused, repairs too", "see "+command("rebalance resume"))
	}
	_, storeless := f.Map.Stores()
	if served := storeless == 0 || f.Work.LimitedMovers && !f.Work.NeedsMover; !settings.HadMover && !served && f.Total.Deleted >= manyDrops {
		l.add(DropsWaiting, "", fmt.Sprintf("%d deleted objects wait for a mover, and none has ever connected for all namespaces", f.Total.Deleted),
			"run one or, if you remove the bytes yourself, "+command("config set keep-drops false"))
	}
	if f.Work.NeedsMover && !settings.Paused {
		l.addNoMover(f)
	}
}

// addNoMover warns only of a repair or a drain. A cluster may do without levelling.
func (l *List) addNoMover(f Facts) {
	next := "run " + command("mover --exec CMD")
	if f.Work.LimitedMovers {
		next = "the movers that run have tokens for other namespaces, so " + next + " with one for the rest"
	}
	draining := f.namesOf(func(n *placerv1.Node) bool {
		return n.GetState() == string(placement.Draining) && f.tallyOf(n).Stored.Objects+f.tallyOf(n).Drops.Objects > 0
	})
	switch {
	case f.Status.GetShort() > 0 && f.Survival.GetMissing() > 0: // a node that is not down yet calls for no repair
		l.add(NoMover, "", "the repair of "+units.Count(f.Status.GetShort(), "object", "")+" waits for a mover, and none is connected", next)
	case len(draining) > 0:
		l.add(NoMover, "", "the drain of "+some(draining)+" waits for a mover, and none is connected", next)
	default:
		l.add(MovesWaiting, "", "some copies wait for a mover to move or drop them, and none is connected", next)
	}
}
