//go:build linux

package faults

import (
	"context"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sys/unix"

	"github.com/placer/placer/internal/test/faults/faultnet"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// strike does a fault, lets it last, and undoes it. It returns what it did, or
// "" if ctx ended before it had its chance.
type strike func(ctx context.Context, r *run, b blow) string

// The faults that plans treat apart.
const (
	isolation    = "cut a node off"
	oneWayCut    = "cut a node off one way"
	gossipCut    = "cut a node's gossip"
	peerCut      = "cut a node from other nodes"
	etcdCut      = "cut a node from etcd"
	rewriteCrash = "kill -9 in a rewrite"
	clockStep    = "step a node's clock"
	moverKill    = "kill -9 a mover in mid-task"
	moverStop    = "SIGSTOP a mover in mid-task"

	lateDrop           = "a drop lands late"
	lateCopy           = "a copy lands late"
	restore            = "restore a node from a backup"
	restoreAfterRepair = "restore a node from a backup, after its repair"
	staleImports       = "import stale lists"
)

var partitions = []string{isolation, oneWayCut, gossipCut, peerCut, etcdCut}

var faults = map[string]strike{
	"kill -9 a node":                on(aNode, killed),
	"SIGSTOP a node":                on(aNode, stopped),
	"kill -9 the etcd leader":       on(theLeader, killed),
	"SIGSTOP the etcd leader":       on(theLeader, stopped),
	"kill -9 a home in mid-commit":  inMid(appending, killed),
	"SIGSTOP a home in mid-commit":  inMid(appending, stopped),
	moverKill:                       inMidTask(killed),
	moverStop:                       inMidTask(stopped),
	isolation:                       on(aNode, cut(faultnet.All)),
	oneWayCut:                       on(aNode, cutOneWay),
	gossipCut:                       on(aNode, cut(faultnet.Gossip)),
	peerCut:                         on(aNode, cut(faultnet.Calls|faultnet.Gossip)),
	etcdCut:                         on(aNode, cut(faultnet.Etcd)),
	"cut the etcd leader from etcd": on(theLeader, cut(faultnet.Raft)),
	"delay and loss":                delayAndLoss,
	"a txn outlives its caller":     late(appending),
	"compact and defragment":        compactAndDefragment,
	rewriteCrash:                    crashInRewrite,
	clockStep:                       on(aNode, clockStepped),
	"fill a node's disk":            on(aNode, diskFilled),
	"fill the etcd leader's disk":   on(theLeader, etcdDiskFilled),
	"kill -9 everything":            killEverything,
}

// briskFaults need a plan whose homes are busy enough to keep journals.
var briskFaults = map[string]strike{
	"kill -9 at a step of a journal": atBriskStep(killed),
	"SIGSTOP at a step of a journal": atBriskStep(stopped),
	"a journal's txn outlives its caller": func(ctx context.Context, r *run, b blow) string {
		return late(briskStep(b))(ctx, r, b)
	},
}

func briskStep(b blow) step { return briskSteps[b.variant/6%len(briskSteps)] }

func atBriskStep(do harm) strike {
	return func(ctx context.Context, r *run, b blow) string { return inMid(briskStep(b), do)(ctx, r, b) }
}

// copyFaults make the stores differ from what the directory was told.
var copyFaults = map[string]strike{
	lateDrop:           dropLate,
	lateCopy:           copyLate,
	restore:            restoreNode,
	restoreAfterRepair: restoreNode,
	staleImports:       importStaleLists,
}

// changes are an operator's work. Every plan has each once.
var changes = map[string]strike{"join": join, "drain": drain}

// namespaceChanges are an operator's work too. Every seed has each once.
var namespaceChanges = map[string]strike{policyChanges: changePolicies, removal: removeNamespace}

// A victim picks a machine, and a harm lasts until it is undone.
type (
	victim func(context.Context, *run, blow) *machine
	harm   func(*run, *machine, blow) (undo func())
)

func aNode(_ context.Context, r *run, b blow) *machine       { return r.nodes[b.node] }
func theLeader(ctx context.Context, r *run, _ blow) *machine { return r.leader(ctx) }

func on(choose victim, do harm) strike {
	return func(ctx context.Context, r *run, b blow) string {
		m := choose(ctx, r, b)
		if m == nil {
			return ""
		}
		defer do(r, m, b)()
		r.hold(b)
		return b.fault
	}
}

func killed(_ *run, m *machine, _ blow) func() {
	m.kill()
	return m.start
}

func stopped(_ *run, m *machine, _ blow) func() {
	m.pause()
	return m.resume
}

func cut(traffic faultnet.Traffic) harm {
	return func(r *run, m *machine, _ blow) func() {
		return r.network.Impose(faultnet.Rule{From: m.name, Traffic: traffic, Cut: true}, faultnet.Rule{To: m.name, Traffic: traffic, Cut: true})
	}
}

func cutOneWay(r *run, m *machine, b blow) func() {
	rule := faultnet.Rule{From: m.name, Traffic: faultnet.All, Cut: true}
	if b.variant&1 != 0 {
		rule.From, rule.To = rule.To, rule.From
	}
	if b.variant&2 != 0 {
		rule.Traffic &^= faultnet.Etcd
	}
	return r.network.Impose(rule)
}

func clockStepped(r *run, m *machine, b blow) func() {
	const year = 365 * 24 * time.Hour
	steps := []time.Duration{2 * time.Hour, -2 * time.Hour, year, -year}
	r.history.AllowExpiry()
	r.setClock(m, steps[b.variant%len(steps)])
	return func() { r.setClock(m, 0) }
}

func diskFilled(_ *run, m *machine, b blow) func() {
	m.limitFiles(uint64(b.variant%4) * 3000)
	return func() { m.limitFiles(unix.RLIM_INFINITY) }
}

// etcd ends when it cannot write.
func etcdDiskFilled(_ *run, m *machine, _ blow) func() {
	m.excuse()
	m.limitFiles(0)
	return func() {
		m.kill()
		m.start()
	}
}

func delayAndLoss(_ context.Context, r *run, b blow) string {
	defer r.network.Impose(faultnet.Rule{Traffic: faultnet.All, Delay: time.Duration(1+b.variant%8) * 10 * time.Millisecond, Loss: 0.1})()
	r.hold(b)
	return b.fault
}

func killEverything(_ context.Context, r *run, b blow) string {
	all := slices.DeleteFunc(r.machines(), func(m *machine) bool { return m == r.nodes[nodes-1] && !r.joined.Load() })
	for _, m := range all {
		m.pause() // so that none sees another die
	}
	for _, m := range all {
		m.kill()
	}
	for _, m := range slices.Backward(all) {
		m.start()
	}
	return b.fault
}

// inMid harms a node that has sent a txn, before or after etcd gets it.
func inMid(s step, do harm) strike {
	return func(ctx context.Context, r *run, b blow) string {
		txn := r.tap.catch(ctx, s)
		if txn == nil {
			return ""
		}
		undo := do(r, txn.node, b)
		if b.variant&1 != 0 {
			txn.deliver()
		}
		r.hold(b)
		txn.deliver()
		txn.release()
		undo()
		return b.fault
	}
}

// inMidTask harms a mover that has sent a task to the store, which does it late.
func inMidTask(do harm) strike {
	return func(ctx context.Context, r *run, b blow) string {
		select {
		case task := <-r.tasks:
			defer close(task.proceed)
			defer do(r, task.mover, b)()
			r.hold(b)
			return b.fault
		case <-ctx.Done():
			return ""
		}
	}
}

func late(s step) strike {
	return func(ctx context.Context, r *run, b blow) string { return lateTxn(ctx, r, b, s) }
}

// lateTxn keeps a txn, or its answer, until the home has timed out. It may also
// let the home's next sending go first.
func lateTxn(ctx context.Context, r *run, b blow, s step) string {
	txn := r.tap.catch(ctx, s)
	if txn == nil {
		return ""
	}
	defer txn.release()
	if b.variant%3 == 0 {
		txn.deliver()
	}
	select {
	case <-txn.abandoned:
	case <-ctx.Done():
	}
	if b.variant%3 == 1 {
		r.hold(b)
	}
	if txn.deliver() {
		return b.fault + ", and commits"
	}
	return b.fault + ", and is refused"
}

func crashInRewrite(ctx context.Context, r *run, b blow) string {
	at, when := rewriteSteps[b.variant/2%len(rewriteSteps)], "before"
	churning, stop := context.WithCancel(ctx)
	r.background.Go(func() { r.churn(churning) })
	txn := r.tap.catch(ctx, at)
	if stop(); txn == nil {
		return ""
	}
	defer killed(r, txn.node, b)()
	if b.variant&1 != 0 {
		txn.deliver()
		when = "after"
	}
	r.hold(b)
	txn.release()
	return fmt.Sprintf("%s, %s its %s", b.fault, when, at)
}

func compactAndDefragment(ctx context.Context, r *run, b blow) (did string) {
	for i, began := 0, time.Now(); ctx.Err() == nil && (did == "" || time.Since(began) < b.hold); i++ {
		member := r.etcd[i%members]
		kv := etcdserverpb.NewKVClient(member)
		latest, err := kv.Range(ctx, &etcdserverpb.RangeRequest{Key: []byte("any")})
		if err == nil {
			_, err = kv.Compact(ctx, &etcdserverpb.CompactionRequest{Revision: latest.GetHeader().GetRevision(), Physical: true})
		}
		if err == nil {
			_, err = etcdserverpb.NewMaintenanceClient(member).Defragment(ctx, &etcdserverpb.DefragmentRequest{})
		}
		if err == nil { // other faults may be in the way
			did = b.fault
		}
		pause(ctx, 300*time.Millisecond)
	}
	return did
}

func join(_ context.Context, r *run, b blow) string {
	r.joined.Store(true)
	r.nodes[nodes-1].start()
	return b.fault
}

// drain leaves it to the end of the run to undrain the node.
func drain(ctx context.Context, r *run, b blow) string {
	request := &placerv1.UpdateNodeRequest{Name: r.nodes[b.node].name, Draining: new(true)}
	for ; ctx.Err() == nil; pause(ctx, poll) {
		if _, err := r.rebalancer.UpdateNode(ctx, request); err == nil {
			r.hold(b)
			return b.fault
		}
	}
	return ""
}
