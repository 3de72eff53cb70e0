//go:build linux && long

package etcd_test

import (
	"errors"
	"log/slog"
	"os/exec"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

const ownKey = etcd.Prefix + "test/key"

type compactor struct {
	*etcd.Compactor
	t *testing.T
}

func newCompactor(t *testing.T, config etcd.Config) compactor {
	return compactor{&etcd.Compactor{Client: dial(t, config), Key: ownKey, Log: slog.New(slog.NewTextHandler(t.Output(), nil))}, t}
}

// compacts writes, makes the looks that a compaction takes, and reports whether that write's history has gone.
func (c compactor) compacts() bool {
	ctx := c.t.Context()
	first := testproc.Must(c.Client.Put(ctx, ownKey, "")).Header.Revision
	for range 5 {
		testproc.Must(c.Client.Put(ctx, ownKey, ""))
		await.Until(c.t, func() error { return c.Look(ctx) })
	}
	_, err := c.Client.Get(ctx, ownKey, clientv3.WithRev(first))
	return errors.Is(err, rpctypes.ErrCompacted)
}

func (c compactor) wantLeft(reason string) {
	c.t.Helper()
	if compacted, h := c.compacts(), c.History(); compacted || !h.Growing || !strings.Contains(h.Reason, reason) {
		c.t.Errorf("compacted: %t; want %q, got %+v", compacted, reason, h)
	}
}

func TestEtcdIsCompactedOnlyWhilePlacerIsItsOnlyUser(t *testing.T) {
	t.Parallel()
	config, ctx := etcd.Config{Endpoints: []string{startLone(t).URL()}}, t.Context()
	other := dial(t, config)
	for _, key := range []string{"\x00", "/placer", "/placer0", "/registry/pods", "\xff\xff"} {
		testproc.Must(other.Put(ctx, key, ""))
		newCompactor(t, config).wantLeft("other programs use")
		testproc.Must(other.Delete(ctx, key))
	}
	told := newCompactor(t, config)
	told.KeepHistory = true
	told.wantLeft("--etcd-keep-history")

	testproc.Must(other.Put(ctx, etcd.Prefix+"another cluster/map", ""))
	c := newCompactor(t, config)
	if !c.compacts() || c.History() != (etcd.History{}) {
		t.Fatalf("placer's own etcd was not compacted: %+v", c.History())
	}

	testproc.Must(other.Put(ctx, "lock", ""))
	testproc.Must(other.Delete(ctx, "lock"))
	await.Until(t, func() error {
		return errors.Join(c.Look(ctx), unless(c.History().Reason != "", "a key that came and went was missed"))
	})
	if c.compacts() || c.History().Growing {
		t.Errorf("an etcd that has just been compacted, and is now shared: %+v", c.History())
	}
}

func TestEtcdIsNotCompactedByAUserWhoCannotSeeAllKeys(t *testing.T) {
	t.Parallel()
	url := startLone(t, "bcrypt-cost: 4").URL()
	requireUsers(t, url)
	newCompactor(t, etcd.Config{Endpoints: []string{url}, User: "placer", Password: "secret"}).wantLeft("cannot see")
	if !newCompactor(t, etcd.Config{Endpoints: []string{url}, User: "root", Password: "secret"}).compacts() {
		t.Error("root has not compacted")
	}
}

func TestEtcdIsNotCompactedThroughAProxyThatHidesKeys(t *testing.T) {
	t.Parallel()
	program, err := exec.LookPath("etcd")
	if err != nil {
		t.Skip("etcd's own program is not installed")
	}
	addr := testproc.FreeAddr(t)
	testproc.Spawn(t, "proxy", exec.Command(program, "grpc-proxy", "start", "--namespace=tenant/",
		"--endpoints="+startLone(t).Addr, "--listen-addr="+addr, "--advertise-client-url="+addr, "--data-dir="+t.TempDir()))
	c := newCompactor(t, etcd.Config{Endpoints: []string{"http://" + addr}})
	c.wantLeft("proxy")
	if health, err := etcd.CountMembers(t.Context(), c.Client); err != nil || health.Answering != 1 || len(health.Silent) > 0 {
		t.Errorf("the count through a proxy: %+v, %v", health, err)
	}
}
