package embedded

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
)

const enrolBackoff = 200 * time.Millisecond

// notYet is a reason to ask again.
type notYet struct{ error }

func waitFor(format string, args ...any) error { return notYet{fmt.Errorf(format, args...)} }

// entry is how a member without data gets into its etcd.
type entry int

const (
	// founding: it is one of the first members, and has never run.
	founding entry = iota
	// invited: it has been added in another's place, and has never run.
	invited
	// replacing: it has yet to be added in another's place.
	replacing
)

// enrol waits until a member without data may start, and returns etcd's initial cluster state.
//
// Raft counts on a member to remember its votes and its log. So an empty one
// starts only when every other has said that it never ran, or under a new ID.
// A majority would not do: two empty disks would found a second cluster while
// the box with the data is rebooting.
func (c Config) enrol(ctx context.Context) (state string, err error) {
	roll, err := c.startRollCall()
	if err != nil {
		return "", err
	}
	defer roll.close()
	return backoff.Retry(ctx, func() (string, error) {
		how, stored, err := c.decide(c.askOthers(ctx, roll))
		if err == nil && how == replacing {
			err = c.replace(ctx, roll, stored)
		}
		switch {
		case ctx.Err() != nil:
			return "", ctx.Err()
		case err == nil && how == founding:
			return embed.ClusterStateFlagNew, nil
		case errors.As(err, new(notYet)):
			c.Member.Waiting(err)
			return "", err
		default:
			return embed.ClusterStateFlagExisting, backoff.Permanent(err)
		}
	}, backoff.WithBackOff(backoff.NewConstantBackOff(enrolBackoff)), backoff.WithMaxElapsedTime(0))
}

// askOthers returns their answers by name.
func (c Config) askOthers(ctx context.Context, roll *rollCall) map[string]answer {
	answers := map[string]answer{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, p := range c.Member.Peers {
		if p != c.Member.Self {
			asking.Go(func() {
				a := roll.ask(ctx, c.peerURL(p))
				mu.Lock()
				defer mu.Unlock()
				answers[p.Name] = a
			})
		}
	}
	asking.Wait()
	return answers
}

// decide also returns the stored cluster, if a member is running.
func (c Config) decide(answers map[string]answer) (how entry, stored []*membership.Member, err error) {
	var missing []string
	var disagreement error
	for _, name := range slices.Sorted(maps.Keys(answers)) {
		switch a := answers[name]; {
		case a.err != nil:
			missing = append(missing, fmt.Sprintf("%s (%v)", name, a.err))
		case a.listed != nil && !maps.Equal(a.listed, c.listed()):
			// Either list may be the wrong one, so this node waits to be put right or agreed with.
			disagreement = waitFor("--etcd-peers must be the same on every member: this node has %s, and %s has %s", c.listed(), name, a.listed)
		case a.stored != nil:
			said, err := c.entryInto(a.stored)
			if err != nil {
				return 0, nil, err
			}
			if said >= how {
				how, stored = said, a.stored
			}
		}
	}
	switch {
	case how == replacing && !c.Member.Replace:
		return 0, nil, fmt.Errorf("the etcd member %q has run before, and %s is empty: "+
			"use its data dir, or pass --replace if its disk is gone", c.Member.Self.Name, c.Dir)
	case how != founding:
		return how, stored, nil
	case disagreement != nil:
		return 0, nil, disagreement
	case len(missing) > 0:
		return 0, nil, waitFor("an etcd member without data starts only once all the others have answered, and it is waiting for %s", strings.Join(missing, " and "))
	default:
		return founding, stored, nil
	}
}

// entryInto reads one running member's view.
func (c Config) entryInto(stored []*membership.Member) (entry, error) {
	own, others := c.split(stored)
	listed := c.listed()
	moved := own != nil && own.PeerURLs[0] != listed[c.Member.Self.Name]
	delete(listed, c.Member.Self.Name)
	switch {
	case !maps.Equal(others, listed) || moved && !c.Member.Replace:
		return 0, fmt.Errorf("--etcd-peers is %s, but the running etcd has %s: correct the list", c.listed(), rosterOf(stored))
	case own == nil || moved || len(own.ClientURLs) > 0: // a member publishes those when it first runs
		return replacing, nil
	case own.Name == "":
		return invited, nil
	default:
		return founding, nil
	}
}

// nameOf allows for a member that was added and has never run, which has no name yet.
func (c Config) nameOf(name, url string) string {
	for listedName, listedURL := range c.listed() {
		if name == "" && url == listedURL {
			return listedName
		}
	}
	return name
}

// split returns the stored member that has this one's name, if any, and the rest.
func (c Config) split(stored []*membership.Member) (own *membership.Member, others roster) {
	others = roster{}
	for _, m := range stored {
		if name := c.nameOf(m.Name, m.PeerURLs[0]); name == c.Member.Self.Name {
			own = m
		} else {
			others[name] = m.PeerURLs[0]
		}
	}
	return own, others
}

func rosterOf(stored []*membership.Member) roster {
	r := roster{}
	for _, m := range stored {
		r[m.Name] = m.PeerURLs[0]
	}
	return r
}

// compareLists only warns. A member that stopped over a stale list would cost
// the cluster its margin, just after another had been given a new address.
func (c Config) compareLists(stored []*membership.Member) {
	_, others := c.split(stored)
	others[c.Member.Self.Name] = c.peerURL(c.Member.Self)
	if !maps.Equal(others, c.listed()) {
		c.Log.Warn("--etcd-peers disagrees with the members that etcd has stored, which rule; correct the list",
			"flag", c.listed().String(), "stored", rosterOf(stored).String())
	}
}
