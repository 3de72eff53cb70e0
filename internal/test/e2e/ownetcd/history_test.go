//go:build unix && long

package ownetcd

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/testproc"
)

func TestMain(m *testing.M) { testproc.RunInParallel(m, 8) }

// startEtcd starts one that never compacts by itself.
func startEtcd(t *testing.T, settings string) (*testproc.Member, *clientv3.Client) {
	m := testproc.NewMembers(t, 1)[0]
	m.Settings = settings
	m.Start()
	client := testproc.Must(etcd.Dial(etcd.Config{Endpoints: []string{m.URL()}}))
	t.Cleanup(func() { _ = client.Close() })
	return m, client
}

func startNode(t *testing.T, flags ...string) *testproc.Node {
	n := testproc.NewNode(t, "node1", append(flags, "--capacity=1TiB")...)
	n.Start()
	n.AwaitReady()
	return n
}

func ctl(t *testing.T, n *testproc.Node, args ...string) string {
	result := testproc.Ctl(t, []string{n.Addr}, "", args...)
	return result.Stdout + result.Stderr
}

func awaitOutput(t *testing.T, n *testproc.Node, text string, args ...string) (output string) {
	t.Helper()
	n.Await(func() error {
		if output = ctl(t, n, args...); !strings.Contains(output, text) {
			return fmt.Errorf("%s does not say %q: %s", args[0], text, output)
		}
		return nil
	})
	return output
}

func TestANodeCompactsAnEtcdThatOnlyPlacerUses(t *testing.T) {
	t.Parallel()
	m, client := startEtcd(t, "")
	n := startNode(t, "--etcd="+m.URL())
	n.Await(func() error {
		if _, err := client.Get(t.Context(), "key", clientv3.WithRev(1)); !errors.Is(err, rpctypes.ErrCompacted) {
			return fmt.Errorf("the first revision is still there (%w)", err)
		}
		return nil
	})
	if status := ctl(t, n, "status"); strings.Contains(status+n.Log(), "history") {
		t.Errorf("status or the log speaks of history: %s", status)
	}
}

func TestTheHistoryOfASharedEtcdIsNamedFromTheStartAndWhenItFillsEtcd(t *testing.T) {
	t.Parallel()
	const quota = 16 << 20
	m, client := startEtcd(t, fmt.Sprint("quota-backend-bytes: ", quota))
	testproc.Must(client.Put(t.Context(), "/other/key", ""))
	n := startNode(t, "--etcd="+m.URL(), fmt.Sprint("--etcd-quota=", quota))
	n.AwaitLog("--auto-compaction-retention")
	awaitOutput(t, n, "other programs use that etcd", "status")

	for range 90 {
		testproc.Must(client.Put(t.Context(), "/other/key", strings.Repeat("x", 128<<10)))
	}
	if status := awaitOutput(t, n, "the rest is history", "status"); strings.Contains(strings.ToLower(status), "delete objects") {
		t.Errorf("the advice is wrong: %s", status)
	}
	testproc.Must(client.Get(t.Context(), "/other/key", clientv3.WithRev(2)))
}
