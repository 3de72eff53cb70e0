package etcd

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Prefix starts every key of every placer cluster.
const Prefix = "/placer/"

const countTimeout = 2500 * time.Millisecond

// Health is what a node saw of etcd a moment ago. Zero means unknown.
type Health struct {
	Used, Quota        uint64
	Members, Answering int
	// Silent names the members that do not serve this node.
	Silent []string
	// SizeHidden means that etcd refuses to tell its size to this user.
	SizeHidden bool
	History    History
}

// Losses is how many more members may fail before etcd stops.
func (h Health) Losses() int { return max(0, h.Answering-(h.Members/2+1)) }

// CountMembers returns a Health that has the number of voting members, and of those that serve.
// The client must come from [Dial].
func CountMembers(ctx context.Context, client *clientv3.Client) (Health, error) {
	m, ours := client.Maintenance.(*members)
	if !ours {
		return Health{}, errors.New("the etcd client is not placer's own")
	}
	// Before 3.5, the list alone would not show that there is a quorum.
	read, err := client.Get(ctx, Prefix, clientv3.WithCountOnly())
	if err != nil && !Denied(err) {
		return Health{}, err
	}
	list, err := client.MemberList(ctx)
	if err != nil {
		return Health{}, err
	}
	serving := list.Header.GetMemberId()
	if read != nil {
		serving = read.Header.GetMemberId()
	}
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	var health Health
	var mu sync.Mutex
	var probing sync.WaitGroup
	for _, member := range list.Members {
		if member.IsLearner {
			continue
		}
		health.Members++
		probing.Go(func() {
			// A gRPC proxy lists itself, without an ID.
			if member.ID != serving && member.ID != 0 && !m.serves(ctx, member.ID, member.ClientURLs) {
				mu.Lock()
				defer mu.Unlock()
				health.Silent = append(health.Silent, cmp.Or(member.Name, "one that has never run"))
			}
		})
	}
	probing.Wait()
	slices.Sort(health.Silent)
	// The read took a quorum, even if this node cannot reach the members one by one.
	health.Answering = max(health.Members-len(health.Silent), health.Members/2+1)
	return health, nil
}

func (m *members) serves(ctx context.Context, id uint64, urls []string) bool {
	if len(urls) == 0 {
		return false
	}
	l, err := m.linkTo(urls[0])
	if err != nil {
		return false
	}
	header, err := l.probe(ctx)
	return err == nil && (header == nil || header.GetMemberId() == id)
}
