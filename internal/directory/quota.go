package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/sync/semaphore"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// A namespace's records are spread over all homes, so a home must claim a part of the quota before it
// writes. It first notes its claim, and then asks every home for its sums and claims. Of two
// homes that race, at least one therefore sees the other. If there is no room for both, they back off.

const (
	// spareShare is the part of a quota that all homes together claim ahead, so that most writes need not ask.
	spareShare = 0.02
	spareLife  = 10 * time.Second
	// longestClaimWait is how long a home competes for a quota before the router sends the keys again.
	longestClaimWait = time.Second
)

var errContended = errors.New("the namespace is nearly at its quota, and other writes are competing for the rest")

// quotas has this home's claims.
type quotas struct {
	mu       sync.Mutex
	accounts map[placement.Namespace]*account
}

// account is a home's claims on one namespace's quota. quotas.mu guards it.
type account struct {
	// asking lets one request at a time ask the other homes.
	asking *semaphore.Weighted
	// held is what the running requests have claimed, spent or not.
	held     record.Count
	requests int
	// spare is claimed for later requests. It counts only under the quota that it came from.
	spare, spareOf record.Count
	spareUntil     time.Time
}

// claim is one request's part of a quota. quotas.mu guards it.
type claim struct {
	quotas    *quotas
	account   *account
	namespace placement.Namespace
	// quota has 0 where there is no limit, and costs have 0 there too.
	quota record.Count
	// held is this request's part of the account's, and unspent is a part of that.
	held, unspent record.Count
	// paid has what each item has been charged, so that planning one again costs nothing.
	paid map[*Item]record.Count
	// wanted has the costs of the items that found too little.
	wanted map[*Item]record.Count

	// Once the homes have been asked, used is the namespace's usage with this request's
	// later writes, and priority is the lowest that was asked for.
	asked    bool
	used     record.Count
	priority room.Priority
}

// open returns a claim on nothing yet, or nil if the namespace has no quota. It must be closed.
func (q *quotas) open(namespace placement.Namespace, entry cluster.Namespace) *claim {
	quota := record.Count{Objects: entry.QuotaObjects, Bytes: entry.Quota}
	if quota == (record.Count{}) {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.accounts == nil {
		q.accounts = map[placement.Namespace]*account{}
	}
	if q.accounts[namespace] == nil {
		q.accounts[namespace] = &account{asking: semaphore.NewWeighted(1)}
	}
	a := q.accounts[namespace]
	a.requests++
	return &claim{quotas: q, account: a, namespace: namespace, quota: quota, paid: map[*Item]record.Count{}, wanted: map[*Item]record.Count{}}
}

// close ends a claim. What the request has written is in the partitions' sums by now.
func (c *claim) close() {
	c.quotas.mu.Lock()
	defer c.quotas.mu.Unlock()
	c.hold(record.Count{})
	c.account.requests--
	c.account = new(account) // after an error, a plan may still be running
}

// hold replaces what the request holds, all of it unspent.
func (c *claim) hold(amount record.Count) {
	c.account.held = c.account.held.Less(c.held)
	c.account.held.Add(amount)
	c.held, c.unspent = amount, amount
}

// claimed returns this home's claims on the namespaces that a query names.
func (q *quotas) claimed(query UsageQuery) (sum record.Count) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, namespace := range query.Namespaces {
		if a := q.accounts[namespace]; a != nil {
			if query.Recall {
				a.spare = record.Count{}
			}
			sum.Add(a.held)
			sum.Add(a.spare)
		}
	}
	return sum
}

// expire forgets the idle accounts.
func (q *quotas) expire(now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for namespace, a := range q.accounts {
		if a.requests == 0 && now.After(a.spareUntil) {
			delete(q.accounts, namespace)
		}
	}
}

// limit is the quota for writes of a priority.
func (c *claim) limit(priority room.Priority) record.Count {
	if priority == room.Index { // so that restic can still prune once a quota has been lowered
		return record.Count{Objects: 2 * c.quota.Objects, Bytes: 2 * c.quota.Bytes}
	}
	return record.Count{Objects: priority.Limit(c.quota.Objects), Bytes: priority.Limit(c.quota.Bytes)}
}

// takeSpare moves an amount from the account's spare to this request, if there is so much.
func (c *claim) takeSpare(amount record.Count) bool {
	a := c.account
	if a.spareOf != c.quota || !a.spare.Covers(amount) || time.Now().After(a.spareUntil) {
		return false
	}
	a.spare = a.spare.Less(amount)
	a.held.Add(amount)
	c.held.Add(amount)
	c.unspent.Add(amount)
	return true
}

// charge pays for what an item adds to its namespace, or returns the status and the reason with which to refuse it.
func (c *claim) charge(item *Item, cost record.Count) (refusal Status, reason string) {
	if item.Priority == room.Lock { // without a lock, restic could neither read nor forget
		return 0, ""
	}
	if c.quota.Objects == 0 {
		cost.Objects = 0
	}
	if c.quota.Bytes == 0 {
		cost.Bytes = 0
	}
	c.quotas.mu.Lock()
	defer c.quotas.mu.Unlock()
	c.takeBack(item)
	switch left := c.limit(c.priority).Less(c.used); {
	case c.unspent.Covers(cost) || c.takeSpare(cost):
		c.unspent, c.paid[item] = c.unspent.Less(cost), cost
		c.used.Add(cost)
	case c.asked && item.Priority == c.priority && !left.Covers(cost):
		return Full, c.exceeded(cost, left)
	default:
		c.wanted[item] = cost
		return TryAgain, errContended.Error()
	}
	return 0, ""
}

const quotaAdvice = `delete objects, or raise the quota with "placerctl namespace set"`

// IsOverQuota reports whether a refusal's reason is a namespace's quota, and not a lack of room in the cluster.
func IsOverQuota(reason string) bool { return strings.Contains(reason, quotaAdvice) }

// refund undoes the charge for an item that has found no holders.
func (c *claim) refund(item *Item) { c.withLock(func() { c.takeBack(item) }) }

func (c *claim) takeBack(item *Item) {
	c.unspent.Add(c.paid[item])
	c.used = c.used.Less(c.paid[item])
	delete(c.paid, item)
}

func (c *claim) exceeded(cost, left record.Count) string {
	if cost.Objects > left.Objects {
		return fmt.Sprintf("namespace %q has reached its quota of %s; %s", c.namespace, units.Count(c.quota.Objects, "object", ""), quotaAdvice)
	}
	return fmt.Sprintf("namespace %q has used %s of its quota of %s, which leaves no room for %s more; %s",
		c.namespace, units.FormatSize(c.used.Bytes), units.FormatSize(c.quota.Bytes), units.FormatSize(cost.Bytes), quotaAdvice)
}

// raise claims as much as it can for the items that found too little, and reports whether there were any.
// No plan of the request may be running.
func (h *Home) raise(ctx context.Context, c *claim) (raised bool, err error) {
	if len(c.wanted) == 0 {
		return false, nil
	}
	c.priority = room.Index
	for item := range c.wanted {
		c.priority = min(c.priority, item.Priority)
	}
	c.withLock(func() { c.hold(record.Count{}) }) // what it has spent is in the sums
	clear(c.paid)
	if err := c.account.asking.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer c.account.asking.Release(1)
	recall := false
	waits := &backoff.ExponentialBackOff{InitialInterval: 2 * time.Millisecond, Multiplier: 2, MaxInterval: longestClaimWait / 4, RandomizationFactor: 1}
	_, err = backoff.Retry(ctx, func() (any, error) {
		err := h.ask(ctx, c, recall)
		recall = errors.Is(err, errContended)
		if recall {
			return nil, err
		}
		return nil, backoff.Permanent(err)
	}, backoff.WithBackOff(waits), backoff.WithMaxElapsedTime(longestClaimWait))
	if errors.Is(err, errContended) {
		return false, nil
	}
	return err == nil, err
}

func (c *claim) withLock(work func()) {
	c.quotas.mu.Lock()
	defer c.quotas.mu.Unlock()
	work()
}

// ask makes one try at a claim. It returns errContended if others have claimed the room that is left.
func (h *Home) ask(ctx context.Context, c *claim, recall bool) error {
	spare := h.spareFor(c.quota)
	claimedHere, served := c.announce(spare)
	if served {
		return nil
	}
	report, err := h.ClusterUsage(ctx, UsageQuery{Namespaces: []placement.Namespace{c.namespace}, Recall: recall})

	c.quotas.mu.Lock()
	defer c.quotas.mu.Unlock()
	announced := c.held
	c.hold(record.Count{})
	if err != nil {
		return err
	}
	c.asked, c.used = true, report.Usage[c.namespace].Live()
	left := c.limit(c.priority).Less(c.used)
	unclaimed := left.Less(claimedHere).Less(report.Claimed)
	c.hold(c.fitting(unclaimed.Min(announced))) // no more than the other homes could see
	if nothing := (record.Count{}); c.held == nothing && c.fitting(left) != nothing {
		return errContended
	}
	if !recall && c.priority == room.Ordinary && unclaimed.Covers(announced) && announced.Less(c.held).Covers(spare) {
		c.account.spare, c.account.spareOf, c.account.spareUntil = spare, c.quota, time.Now().Add(spareLife)
	}
	return nil
}

// announce claims what the request wants and a new spare, for other homes to see, and returns this home's
// other claims. If the request that asked before it has left enough, it takes that and is served.
func (c *claim) announce(spare record.Count) (claimedHere record.Count, served bool) {
	c.quotas.mu.Lock()
	defer c.quotas.mu.Unlock()
	var wanted record.Count
	for _, cost := range c.wanted {
		wanted.Add(cost)
	}
	if c.takeSpare(wanted) {
		return record.Count{}, true
	}
	claimedHere, c.account.spare = c.account.held, record.Count{}
	wanted = wanted.Min(c.limit(c.priority))
	wanted.Add(spare)
	c.hold(wanted)
	return claimedHere, false
}

// fitting adds up as many of the wanted costs as fit into some room.
func (c *claim) fitting(within record.Count) (sum record.Count) {
	for _, cost := range c.wanted {
		if within.Less(sum).Covers(cost) {
			sum.Add(cost)
		}
	}
	return sum
}

// spareFor returns one home's part of the spare.
func (h *Home) spareFor(quota record.Count) record.Count {
	var homes []placement.NodeID
	for _, rank := range h.Neighbours.Homes(h.Registry.View()) {
		if len(rank) > 0 && !slices.Contains(homes, rank[0]) {
			homes = append(homes, rank[0])
		}
	}
	share := spareShare / float64(max(1, len(homes)))
	return record.Count{Objects: uint64(share * float64(quota.Objects)), Bytes: uint64(share * float64(quota.Bytes))}
}
