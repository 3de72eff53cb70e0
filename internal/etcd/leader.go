package etcd

import (
	"context"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/placer/placer/internal/wait"
)

const (
	// A leader is asked to hand over when it has held up the others this many times within strikeWindow.
	strikesToMove = 3
	strikeWindow  = 15 * time.Second
	lookTimeout   = 3 * time.Second
	refusedPause  = time.Minute
)

// strike is one time that a leader held up the others.
type strike struct {
	leader *link
	at     time.Time
}

// checkLeader takes the leadership from a member that crawls. A leader that is dead, cut off or
// waiting for its disk sends no heartbeats, so the others elect a new one by themselves.
// One that runs now and then can keep the leadership for ever, and every call waits for it.
func (m *members) checkLeader(ctx context.Context) {
	leader, successor := m.slowLeader(ctx)
	if leader == nil {
		return
	}
	m.strikes = slices.DeleteFunc(m.strikes, func(s strike) bool { return s.leader != leader || time.Since(s.at) > strikeWindow })
	if m.strikes = append(m.strikes, strike{leader, time.Now()}); len(m.strikes) < strikesToMove {
		return
	}
	moving, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	// Only the leader takes this request, so nodes that send it together cause one change.
	switch _, err := pb.NewMaintenanceClient(leader.conn).MoveLeader(moving, &pb.MoveLeaderRequest{TargetID: successor}); {
	case err == nil:
		m.strikes = nil
		m.log.Warn("etcd's leader was holding up the other members, and has handed over", "member", leader.url)
		wait.Sleep(ctx, strikeWindow) // an election disturbs every user of this etcd
	case Denied(err):
		m.log.Error(`etcd's leader holds up the other members, and only etcd's root user may move it: run "etcdctl move-leader"`, "member", leader.url)
		wait.Sleep(ctx, refusedPause)
	}
}

// slowLeader returns the leader, and the ID of the quickest follower, if the leader lags behind a majority in
// two ways. A question that it answers from memory shows that the fault is the leader's. A probe of a
// follower, which has to ask the leader, shows that it is not just this node's way to the leader.
func (m *members) slowLeader(ctx context.Context) (leader *link, successor uint64) {
	links := m.all()
	if len(links) < 3 {
		return nil, 0
	}
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	type answer struct {
		*link
		id uint64
	}
	began, answers := time.Now(), make(chan answer, len(links))
	for _, l := range links {
		asking.Go(func() {
			if list, err := pb.NewClusterClient(l.conn).MemberList(ctx, &pb.MemberListRequest{}); err == nil {
				answers <- answer{l, list.GetHeader().GetMemberId()}
			}
		})
	}
	next := func() (a answer) {
		select {
		case a = <-answers:
		case <-ctx.Done():
		}
		return a
	}
	var majority []answer
	for range len(links)/2 + 1 {
		majority = append(majority, next())
	}
	took, quickest := time.Since(began), majority[0]
	if ctx.Err() != nil {
		return nil, 0
	}
	status, err := pb.NewMaintenanceClient(quickest.conn).Status(ctx, &pb.StatusRequest{})
	leads := func(a answer) bool { return a.id == status.GetLeader() }
	if err != nil || status.GetLeader() == 0 || slices.ContainsFunc(majority, leads) {
		return nil, 0
	}

	prompt, markPrompt := context.WithCancel(ctx)
	defer markPrompt()
	asking.Go(func() {
		if _, err := quickest.probe(ctx); err == nil {
			markPrompt()
		}
	})
	found := make(chan *link, 1)
	asking.Go(func() {
		a := next()
		for a.link != nil && !leads(a) {
			a = next()
		}
		markPrompt()
		found <- a.link
	})
	if !lags(prompt.Done(), took, lagMargin) {
		return nil, 0
	}
	return <-found, quickest.id
}
