package cluster

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/placer/placer/internal/test/etcdtest"
)

// Until etcd has the new counter, a backup from before this start looks like the disk itself.
func TestACounterThatFailedToAdvanceIsTriedAgainWithoutWrites(t *testing.T) {
	etcd := etcdtest.Start(t, 0)
	r := newRegistry(t, etcd, t.TempDir(), DataDirOptions{})
	join(t, r, Declaration{Name: "a"})
	putsCounter := func(request etcdtest.Request) bool {
		return slices.ContainsFunc(request.Puts, func(key string) bool { return strings.Contains(key, "/disks/") })
	}
	etcd.Intercept(func(request etcdtest.Request, send func() error) error {
		if putsCounter(request) {
			return errors.New("etcd is away")
		}
		return send()
	})
	w, err := WatchRollbacks(t.Context(), r, nil, slog.New(slog.DiscardHandler))
	must(t, err)

	ctx, stop := context.WithTimeout(t.Context(), 30*time.Second)
	defer stop()
	etcd.Intercept(func(request etcdtest.Request, send func() error) error {
		if putsCounter(request) {
			defer stop()
		}
		return send()
	})
	w.Run(ctx, &Gossip{loads: newLoads(r.View().Partitions, nil)})
	if stored := etcd.Dump(w.key()); len(stored) != 1 || !errors.Is(ctx.Err(), context.Canceled) {
		t.Errorf("etcd has %q, after: %v", stored, ctx.Err())
	}
}
