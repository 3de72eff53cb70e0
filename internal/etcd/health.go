package etcd

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const statusTimeout = 2500 * time.Millisecond

// Health is what a node saw of etcd a moment ago. Zero means unknown.
type Health struct {
	Used, Quota        uint64
	Members, Answering int
}

// Losses is how many more members may fail before etcd stops.
func (h Health) Losses() int { return max(0, h.Answering-(h.Members/2+1)) }

// CountMembers returns a Health that has the number of voting members, and of those that answer.
func CountMembers(ctx context.Context, client *clientv3.Client) (Health, error) {
	list, err := client.MemberList(ctx)
	if err != nil {
		return Health{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	var wg sync.WaitGroup
	var voters int
	var answering atomic.Int32
	for _, member := range list.Members {
		if member.IsLearner {
			continue
		}
		voters++
		if member.ID == list.Header.MemberId {
			answering.Add(1)
		} else if len(member.ClientURLs) > 0 {
			wg.Go(func() {
				if status, err := client.Status(ctx, member.ClientURLs[0]); err == nil && status.Header.MemberId == member.ID && status.Leader != 0 {
					answering.Add(1)
				}
			})
		}
	}
	wg.Wait()
	// The list took a quorum, even if this node cannot reach the members one by one.
	return Health{Members: voters, Answering: max(int(answering.Load()), voters/2+1)}, nil
}
