package directory

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/placement"
)

const membersInterval = 5 * time.Second

// EtcdHealth is what a node saw of etcd a moment ago. Zero means unknown.
type EtcdHealth struct {
	Used, Quota        uint64
	Members, Answering int
}

// Losses is how many more members may fail before etcd stops.
func (e EtcdHealth) Losses() int { return max(0, e.Answering-(e.Members/2+1)) }

type membership struct{ members, answering int }

// EtcdHealth costs nothing.
func (h *Home) EtcdHealth() EtcdHealth {
	health := EtcdHealth{Used: h.space.used.Load(), Quota: h.space.quota.Load()}
	if m := h.membership.Load(); m != nil {
		health.Members, health.Answering = m.members, m.answering
	}
	return health
}

// watchEtcd counts etcd's members, and checks that it has lost no writes.
func (h *Home) watchEtcd(ctx context.Context) {
	// A loan that lasts from one look to the next has no home that is writing to it.
	loans := map[placement.Partition]etcdlog.Loan{}
	lingers := func(p placement.Partition, loan etcdlog.Loan) bool {
		same := loans[p] == loan
		loans[p] = loan
		return same
	}
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, membersInterval)
		_ = h.checkHeads(attempt, lingers) // a fence is reported by whoever meets it
		h.countMembers(attempt)
		<-attempt.Done()
		cancel()
	}
}

func (h *Home) countMembers(ctx context.Context) {
	list, err := h.Etcd.MemberList(ctx)
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, membersInterval/2)
	defer cancel()
	var wg sync.WaitGroup
	var voters int
	var answering atomic.Int32
	for _, member := range list.Members {
		if member.IsLearner {
			continue
		}
		if voters++; member.ID == list.Header.MemberId {
			answering.Add(1)
		} else if len(member.ClientURLs) > 0 {
			wg.Go(func() {
				if status, err := h.Etcd.Status(ctx, member.ClientURLs[0]); err == nil && status.Header.MemberId == member.ID && status.Leader != 0 {
					answering.Add(1)
				}
			})
		}
	}
	wg.Wait()
	// The list took a quorum, even if this node cannot reach the members one by one.
	h.membership.Store(&membership{voters, max(int(answering.Load()), voters/2+1)})
}
