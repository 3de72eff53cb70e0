package embedded_test

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/placer/placer/internal/etcd/embedded"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestAFullEtcdComesBackByItself(t *testing.T) {
	etcd, err := embedded.Start(t.Context(), embedded.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Quota: 4 << 20, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer etcd.Close()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{etcd.URL()}, Logger: zap.NewNop()})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	value := strings.Repeat("x", 64<<10)
	for i := 0; err == nil && i < 1000; i++ {
		_, err = client.Put(t.Context(), fmt.Sprint("k", i), value)
	}
	if !errors.Is(err, rpctypes.ErrNoSpace) {
		t.Fatalf("filling it gave %v", err)
	}
	if _, err := client.Delete(t.Context(), "k", clientv3.WithPrefix()); err != nil {
		t.Fatal(err)
	}
	testcluster.Eventually(t, func() error {
		_, err := client.Put(t.Context(), "k", value)
		return err
	})
}
