//go:build linux && long

package etcd_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/faults/faultnet"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/wait"
)

func TestMain(m *testing.M) { testproc.RunInParallel(m, 8) }

// trio is an etcd of three processes, whose members reach each other through a network with faults.
type trio struct {
	t       *testing.T
	network *faultnet.Network
	// members has the first leader first.
	members []*testproc.Member
	ids     map[*testproc.Member]uint64
	// observer is only asked for members' status.
	observer *clientv3.Client
}

func startTrio(t *testing.T, electionMs int) *trio {
	e := &trio{t: t, network: faultnet.New(t, 1), members: testproc.NewMembers(t, 3), ids: map[*testproc.Member]uint64{}}
	for _, m := range e.members {
		m.AdvertisedPeerAddr, m.ElectionMs = testproc.FreeAddr(t), electionMs
		e.network.ProxyTCP(m.AdvertisedPeerAddr, m.Name, m.PeerAddr, faultnet.Raft)
	}
	for _, m := range e.members {
		m.Start()
		e.network.Runs(m.Name, m.PID())
	}
	e.observer = dial(t, etcd.Config{Endpoints: []string{e.members[0].URL()}})
	for _, m := range e.members {
		e.ids[m] = e.status(m).Header.MemberId
	}
	leader := e.status(e.members[0]).Leader
	i := slices.IndexFunc(e.members, func(m *testproc.Member) bool { return e.ids[m] == leader })
	e.members[0], e.members[i] = e.members[i], e.members[0]
	return e
}

// status waits until the member knows a leader.
func (e *trio) status(m *testproc.Member) (status *clientv3.StatusResponse) {
	m.Await(func() (err error) {
		ctx, cancel := context.WithTimeout(e.t.Context(), 5*time.Second)
		defer cancel()
		if status, err = e.observer.Status(ctx, m.URL()); err == nil && status.Leader == 0 {
			return errors.New("there is no leader")
		}
		return err
	})
	return status
}

// urls starts at the member first, which a new client therefore uses.
func (e *trio) urls(first int) []string {
	return each.Map(slices.Concat(e.members[first:], e.members[:first]), (*testproc.Member).URL)
}

// writers write and read until their test ends, and fail it if a call does.
type writers struct {
	t      *testing.T
	rounds [3]atomic.Int64
	// member answered the latest write.
	member atomic.Uint64
}

func startWriters(t *testing.T, client *clientv3.Client) *writers {
	w := &writers{t: t}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for i := range w.rounds {
		running.Go(func() {
			for n := range wait.Every(t.Context(), 50*time.Millisecond) {
				if err := w.round(client, fmt.Sprint("key/", i, "/", n)); err != nil && t.Context().Err() == nil {
					t.Errorf("a call failed: %v", err)
				}
				w.rounds[i].Add(1)
			}
		})
	}
	w.goOn(3)
	return w
}

func (w *writers) round(client *clientv3.Client, key string) error {
	written, err := client.Txn(w.t.Context()).If(clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).Then(clientv3.OpPut(key, "")).Commit()
	if err != nil {
		return err
	}
	w.member.Store(written.Header.MemberId)
	read, err := client.Get(w.t.Context(), key)
	if err == nil && (len(read.Kvs) != 1 || read.Kvs[0].Version != 1) {
		return fmt.Errorf("%s was not written exactly once: %v", key, read.Kvs)
	}
	return err
}

// goOn waits until each writer has made some more rounds.
func (w *writers) goOn(rounds int64) {
	for i := range w.rounds {
		goal := w.rounds[i].Load() + rounds
		await.Until(w.t, func() error { return unless(w.rounds[i].Load() >= goal, "a writer is stuck") })
	}
}

func unless(holds bool, complaint string) error {
	if holds {
		return nil
	}
	return errors.New(complaint)
}

var roles = map[string]int{"the leader": 0, "a follower": 1}

func TestNoCallFailsWhenAMemberIsCutOffFromItsPeers(t *testing.T) {
	t.Parallel()
	for role, i := range roles {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			e := startTrio(t, 1000)
			cut, client := e.members[i], dial(t, etcd.Config{Endpoints: e.urls(i)})
			events := client.Watch(t.Context(), "watched", clientv3.WithCreatedNotify())
			<-events
			w := startWriters(t, client)
			e.network.Impose(faultnet.Rule{From: cut.Name, Traffic: faultnet.Raft, Cut: true}, faultnet.Rule{To: cut.Name, Traffic: faultnet.Raft, Cut: true})
			w.goOn(10)
			if w.member.Load() == e.ids[cut] {
				t.Fatal("the member was not cut off")
			}

			testproc.Must(client.Txn(t.Context()).Then(clientv3.OpPut("watched", "")).Commit())
			if response := <-events; len(response.Events) != 1 {
				t.Errorf("the watch did not move on: %v", response.Err())
			}
			await.Until(t, func() error {
				health, err := etcd.CountMembers(t.Context(), client)
				return errors.Join(err, unless(health.Answering == 2 && slices.Equal(health.Silent, []string{cut.Name}), fmt.Sprintf("%+v", health)))
			})
		})
	}
}

func TestAMemberThatCrawlsLosesItsCallsAndTheLeadership(t *testing.T) {
	t.Parallel()
	for role, i := range roles {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			e := startTrio(t, 4000) // so that the others do not elect a leader by themselves
			slow, other := e.members[i], e.members[2]
			w := startWriters(t, dial(t, etcd.Config{Endpoints: e.urls(i)}))
			defer slow.Crawl()()
			await.Until(t, func() error { return unless(e.status(other).Leader != e.ids[slow], "it still leads") })
			await.Until(t, func() error { return unless(w.member.Load() != e.ids[slow], "it still gets the calls") })
			w.goOn(10)
		})
	}
}

// complaints counts the lines of a log.
type complaints struct{ atomic.Int32 }

func (c *complaints) Write(line []byte) (int, error) {
	c.Add(1)
	return len(line), nil
}

func TestNothingMovesWhenAllMembersAreEquallySlowOrOnlyTheWayToTheLeaderIs(t *testing.T) {
	t.Parallel()
	e := startTrio(t, 4000)
	term := e.status(e.members[0]).RaftTerm
	var log complaints
	delayed := func(delay func(conn *grpc.ClientConn) time.Duration, first int) *clientv3.Client {
		return dial(t, etcd.Config{Endpoints: e.urls(first), Log: slog.New(slog.NewTextHandler(&log, nil)), Options: []grpc.DialOption{grpc.WithChainUnaryInterceptor(
			func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
				wait.Sleep(ctx, delay(conn))
				return invoke(ctx, method, request, response, conn, opts...)
			})}})
	}
	equal := delayed(func(*grpc.ClientConn) time.Duration { return 500 * time.Millisecond }, 0)
	var leader *grpc.ClientConn
	farFromLeader := delayed(func(conn *grpc.ClientConn) time.Duration {
		if conn == leader {
			return 2500 * time.Millisecond
		}
		return 250 * time.Millisecond
	}, 1)
	leader = etcd.ConnTo(farFromLeader, e.members[0].URL())
	var asking sync.WaitGroup
	for client, calls := range map[*clientv3.Client]int{equal: 20, farFromLeader: 40} {
		asking.Go(func() {
			for range calls {
				if _, err := client.Get(t.Context(), "key"); err != nil {
					t.Error(err)
				}
			}
		})
	}
	asking.Wait()
	if now := e.status(e.members[0]).RaftTerm; now != term || log.Load() > 0 {
		t.Errorf("the term went from %d to %d, and the clients logged %d moves", term, now, log.Load())
	}
}

func startLone(t *testing.T, settings ...string) *testproc.Member {
	m := testproc.NewMembers(t, 1)[0]
	m.Settings = strings.Join(settings, "\n")
	m.Start()
	testproc.Must(dial(t, etcd.Config{Endpoints: []string{m.URL()}}).Get(t.Context(), "ready"))
	return m
}
