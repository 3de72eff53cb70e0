package cluster

import (
	"errors"
	"strings"
	"testing"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/test/etcdtest"
	"github.com/placer/placer/placement"
)

const testPrefix = "/placer/test/"

func firstMap() Map {
	return Map{Seed: hashing.NewSeed(), Choices: 2, Layout: placement.Grouped, Partitions: 8, Settings: Settings{Replicas: 1}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError takes a nil kind for any.
func wantError(t *testing.T, err, kind error, words string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v; want %v with %q", err, kind, words)
	}
}

// newRegistry is a process that starts on a data dir.
func newRegistry(t *testing.T, etcd *etcdtest.Client, path string, opts DataDirOptions) *Registry {
	t.Helper()
	dir, err := OpenDataDir(path, opts)
	must(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	r, err := NewRegistry(etcd.Client, "test", dir)
	must(t, err)
	return r
}

func restart(t *testing.T, etcd *etcdtest.Client, r *Registry) *Registry {
	t.Helper()
	must(t, r.dir.Close())
	return newRegistry(t, etcd, r.dir.path, DataDirOptions{WatchPath: r.dir.watchPath})
}

func tryJoin(t *testing.T, r *Registry, d Declaration) (placement.NodeID, error) {
	if _, err := r.Open(t.Context(), firstMap()); err != nil {
		return 0, err
	}
	d.DefaultCapacity = 1000
	return r.Register(t.Context(), d)
}

func join(t *testing.T, r *Registry, d Declaration) Member {
	t.Helper()
	id, err := tryJoin(t, r, d)
	must(t, err)
	return *r.View().Member(id)
}

func update(t *testing.T, r *Registry, change func(*Map)) {
	t.Helper()
	_, err := r.Update(t.Context(), func(m *Map) error {
		change(m)
		return nil
	})
	must(t, err)
}
