//go:build linux && long

package etcd_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

// requireUsers adds root, and a user "placer" who may use only placer's keys. Their passwords are "secret".
func requireUsers(t *testing.T, url string) {
	client, ctx := dial(t, etcd.Config{Endpoints: []string{url}}), t.Context()
	for _, name := range []string{"root", "placer"} {
		testproc.Must(client.UserAdd(ctx, name, "secret"))
		testproc.Must(client.RoleAdd(ctx, name))
		testproc.Must(client.UserGrantRole(ctx, name, name))
	}
	testproc.Must(client.RoleGrantPermission(ctx, "placer", etcd.Prefix, clientv3.GetPrefixRangeEnd(etcd.Prefix), clientv3.PermissionType(clientv3.PermReadWrite)))
	testproc.Must(client.AuthEnable(ctx))
}

// Under PLACER_TEST_ETCD, an etcd before 3.4.28 itself refuses a login that carries a token.
func TestEtcdsUserLogsInWithoutAToken(t *testing.T) {
	t.Parallel()
	url, ctx := startLone(t, "bcrypt-cost: 4").URL(), t.Context()
	requireUsers(t, url)
	var logins atomic.Int32
	client := dial(t, etcd.Config{Endpoints: []string{url}, User: "placer", Password: "secret", Options: []grpc.DialOption{grpc.WithChainUnaryInterceptor(
		func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if _, is := request.(*pb.AuthenticateRequest); is {
				logins.Add(1)
				if sent, _ := metadata.FromOutgoingContext(ctx); len(sent.Get(rpctypes.TokenFieldNameGRPC)) > 0 {
					t.Error("a login carries a token")
				}
			}
			return invoke(ctx, method, request, response, conn, opts...)
		})}})
	key := etcd.Prefix + "key"
	testproc.Must(client.Put(ctx, key, "1"))
	testproc.Must(client.Put(ctx, key, "2"))
	if logins.Load() != 1 {
		t.Errorf("%d logins for two calls", logins.Load())
	}

	// That ends the user's tokens.
	testproc.Must(dial(t, etcd.Config{Endpoints: []string{url}, User: "root", Password: "secret"}).UserChangePassword(ctx, "placer", "secret"))
	written := testproc.Must(client.Put(ctx, key, "3"))
	if response := <-client.Watch(ctx, key, clientv3.WithRev(written.Header.Revision)); len(response.Events) != 1 || logins.Load() < 3 {
		t.Errorf("after %d logins, the watch gave %v", logins.Load(), response.Err())
	}

	_, err := dial(t, etcd.Config{Endpoints: []string{url}, User: "placer", Password: "wrong"}).Get(ctx, key)
	if !errors.Is(err, rpctypes.ErrAuthFailed) {
		t.Errorf("a wrong password gave %v", err)
	}
}

func TestEtcdsMembersCountForAUserWhoMayNotAskTheirStatus(t *testing.T) {
	t.Parallel()
	e := startTrio(t, 1000)
	requireUsers(t, e.members[0].URL())
	// Only some releases refuse it, so the interceptor does.
	client := dial(t, etcd.Config{Endpoints: e.urls(0), User: "placer", Password: "secret", Options: []grpc.DialOption{grpc.WithChainUnaryInterceptor(
		func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if _, is := request.(*pb.StatusRequest); is {
				return rpctypes.ErrGRPCPermissionDenied
			}
			return invoke(ctx, method, request, response, conn, opts...)
		})}})
	for _, want := range []int{3, 2} {
		await.Until(t, func() error {
			health, err := etcd.CountMembers(t.Context(), client)
			return errors.Join(err, unless(health.Members == 3 && health.Answering == want, "the count is wrong"))
		})
		e.members[0].Kill()
	}
}

func TestEtcdsLowLimitsAreNamed(t *testing.T) {
	t.Parallel()
	client := dial(t, etcd.Config{Endpoints: []string{startLone(t, "max-txn-ops: 2", "max-request-bytes: 1000").URL()}})
	get := clientv3.OpGet("key")
	for _, test := range []struct {
		flag string
		ops  []clientv3.Op
	}{
		{"--max-txn-ops", []clientv3.Op{get, get, get}},
		{"--max-request-bytes", []clientv3.Op{clientv3.OpPut("key", strings.Repeat("x", 2000))}},
		{"--max-request-bytes", []clientv3.Op{clientv3.OpPut("key", strings.Repeat("x", 1<<20))}},
	} {
		_, err := client.Txn(t.Context()).Then(test.ops...).Commit()
		if err = etcd.NoAnswer(client, err); !errors.Is(err, etcd.ErrLowLimit) || !strings.Contains(err.Error(), test.flag) {
			t.Errorf("want %s named, got %v", test.flag, err)
		}
	}
}

// The release under test either reads when it is full, or is named as the cause.
func TestAFullEtcdThatRefusesReadsIsCalledOld(t *testing.T) {
	t.Parallel()
	client, ctx := dial(t, etcd.Config{Endpoints: []string{startLone(t, "quota-backend-bytes: 1000").URL()}}), t.Context()
	_, err := client.Txn(ctx).Then(clientv3.OpPut("key", "")).Commit()
	if !errors.Is(err, rpctypes.ErrNoSpace) || errors.Is(err, etcd.ErrOld) {
		t.Fatalf("a write gave %v", err)
	}
	_, err = client.Txn(ctx).Then(clientv3.OpDelete("key")).Commit()
	version := testproc.Must(client.Status(ctx, client.Endpoints()[0])).Version
	if t.Logf("etcd %s: %v", version, err); err != nil && (!errors.Is(err, etcd.ErrOld) || !errors.Is(err, rpctypes.ErrNoSpace)) {
		t.Errorf("a delete gave %v", err)
	}
}
