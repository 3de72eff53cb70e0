//go:build unix

package metrics_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/directory/namespaces"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func setQuota(t *testing.T, n *node.Node, name placement.Namespace, size, objects uint64) {
	t.Helper()
	testproc.Check(t, namespaces.Set(t.Context(), n.Backend().Home, n.Backend().Router.UpdateMap, name, func(settings *cluster.Namespace) {
		settings.Quota, settings.QuotaObjects = size, objects
	}, false))
}

func TestOnlySomeNamespacesHaveSeries(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 1, node.Config{Partitions: 4})
	caller := c.Client()
	for size := range uint64(60) {
		must(caller.Place(t.Context(), fmt.Sprint("n", size+1), objects(1, size+1)))
	}
	setQuota(t, c.Nodes[0], "n1", 2, 1)
	setQuota(t, c.Nodes[0], "n2", 8, 0)
	// The largest are n11 to n60, so n3 to n10 are summed.
	await(t, want{
		"cluster_namespaces": 60, "namespace_bytes": 60 * 61 / 2, "namespace_bytes name=n11": 11,
		"namespace_objects name=/others": 8, "namespace_bytes name=/others": 52,
		"namespace_quota_bytes": 10, "namespace_quota_objects": 1, "namespace_quota_used_ratio name=n1": 1, "namespace_quota_used_ratio name=n2": 0.25,
		"condition kind=namespace-full severity=warning": 1,
	}, c.Nodes...)
}

func TestRefusalsByAQuotaAreCountedApart(t *testing.T) {
	t.Parallel()
	ctx, c := t.Context(), testcluster.Start(t, 1, node.Config{Partitions: 4})
	caller := c.Client()
	must(caller.Place(ctx, "placed", objects(1, 1)))
	must(caller.Put(ctx, "put", "first", strings.NewReader("x"), client.PutOptions{}))
	setQuota(t, c.Nodes[0], "placed", 1, 0)
	setQuota(t, c.Nodes[0], "put", 1, 0)
	_, err1 := caller.Place(ctx, "placed", objects(4, 1))
	_, err2 := caller.Put(ctx, "put", "streamed", bytes.NewReader(make([]byte, 3<<20)), client.PutOptions{})
	_, err3 := caller.Place(ctx, "free", objects(2, 2<<40))
	for _, err := range []error{err1, err2, err3} {
		if !errors.Is(err, client.ErrFull) {
			t.Errorf("got %v, want a refusal as full", err)
		}
	}
	await(t, want{"written_keys_total status=over_quota": 3, "written_keys_total status=full": 2, "grpc_calls_total api=public code=OverQuota": 1}, c.Nodes...)
}

func TestALimitedTokenHearsOfNoOtherNamespace(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testproc.Check(t, secrets.Create(dir, nil))
	security := node.Security{Tokens: filepath.Join(dir, secrets.NodeDir, secrets.TokensFile), Keyring: filepath.Join(dir, secrets.NodeDir, secrets.KeyringFile)}
	everywhere := must(secrets.AddToken(security.Tokens, secrets.Grant{Name: "all", Role: secrets.Write}))
	limited := must(secrets.AddToken(security.Tokens, secrets.Grant{Name: "one", Role: secrets.Read, Namespaces: []placement.Namespace{"holiday"}}))
	n := testcluster.Start(t, 1, node.Config{Partitions: 4, Security: security}).Nodes[0]
	dial := func(token string) *client.Client {
		c := must(client.New([]string{n.Addr()}, client.WithToken(token)))
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
	for _, name := range []placement.Namespace{"holiday", "payroll"} {
		must(dial(everywhere).Place(t.Context(), string(name), objects(1, 1)))
		setQuota(t, n, name, 1, 0)
	}
	ask := func(token, path string) string {
		if path == "status" {
			return must(placerv1.NewPlacerServiceClient(dial(token).Conn()).GetStatus(t.Context(), &placerv1.GetStatusRequest{})).String()
		}
		response := must(http.Get("http://anybody:" + token + "@" + n.HTTPAddr() + path))
		defer func() { _ = response.Body.Close() }()
		return string(must(io.ReadAll(response.Body)))
	}
	for path, own := range map[string]string{
		"status": "holiday", "/": "holiday", "/live/status": "holiday", "/live/namespaces": "holiday", "/metrics": "placer_cluster_objects",
	} {
		testcluster.Eventually(t, func() error {
			if got := ask(everywhere, path); !strings.Contains(got, "payroll") {
				return fmt.Errorf("%s does not name the full namespace to a token for all:\n%s", path, got)
			}
			return nil
		})
		if got := ask(limited, path); strings.Contains(got, "payroll") || !strings.Contains(got, own) {
			t.Errorf("%s should give a limited token %q and no other namespace:\n%s", path, own, got)
		}
	}
}
