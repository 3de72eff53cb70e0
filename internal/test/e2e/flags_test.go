//go:build unix && long

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestAFlagBeatsAVariableWhichBeatsTheFile(t *testing.T) {
	t.Parallel()
	etcd := testproc.NewEtcd(t)
	etcd.Start()
	n := testproc.NewNode(t, "from-flag")
	n.Env = []string{"PLACER_NAME=from-variable", "PLACER_ZONE=from-variable", "PLACER_CONFIG=" + testproc.TempFile(t, "placer.yaml", `
name: from-file
zone: from-file
capacity: 4TB
replicas: 3
down_after: 90s
etcd:
  - `+etcd.URL())}
	n.Start()
	n.AwaitReady()

	got := testproc.ReadStatus(t, n.Addr)
	want := testproc.NodeStatus{Name: "from-flag", Host: n.Name, Zone: "from-variable", Addr: n.Addr, State: "active", Alive: true, Capacity: 4e12}
	if got.Nodes[0] != want || got.Replicas != 3 {
		t.Errorf("want %+v with 3 replicas, got %+v", want, got)
	}
	if got := n.Ctl("", "config", "get", "down-after").Want(0).Stdout; got != "1m30s\n" {
		t.Errorf("down-after is %q", got)
	}
	if revision(t, etcd) < 2 {
		t.Error("the node does not use the file's etcd")
	}
}

func TestBadSettingsAreRefusedBeforeAnythingIsCreated(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ flag, variable, file, cause string }{
		{flag: "--colour=red", cause: "unknown flag: --colour"},
		{flag: "stray", cause: `"stray"`},
		{flag: "--capacity=lots", cause: "--capacity"},
		{flag: "--capacity=0", cause: "more than 0"},
		{flag: "--replicas=0", cause: "--replicas"},
		{flag: "--replicas=1000", cause: "--replicas"},
		{flag: "--choices=0", cause: "--choices"},
		{flag: "--choices=1000", cause: "choices"},
		{flag: "--partitions=1000000", cause: "partitions"},
		{flag: "--layout=round", cause: `"round"`},
		{flag: "--seed=xyz", cause: "--seed"},
		{flag: "--down-after=10", cause: "--down-after"},
		{flag: "--log-level=loud", cause: "--log-level"},
		{flag: "--name=", cause: "name"},
		{flag: "--name=a,b", cause: "--name"},
		{flag: "--cluster=a/b", cause: `"a/b"`},
		{flag: "--etcd=", cause: "--etcd"},
		{flag: "--etcd=ftp://127.0.0.1", cause: "--etcd"},
		{flag: "--listen=7400", cause: "--listen"},
		{flag: "--gossip=127.0.0.1:99999", cause: "--gossip"},
		{flag: "--advertise-listen=127.0.0.1:port", cause: "--advertise-listen"},
		{flag: "--advertise-gossip=127.0.0.1:port", cause: "--advertise-gossip"},
		{flag: "--watch-path=" + filepath.Join(t.TempDir(), "unmounted"), cause: "unmounted"},
		{flag: "--config=" + filepath.Join(t.TempDir(), "absent.yaml"), cause: "absent.yaml"},
		{variable: "PLACER_CAPACITY=lots", cause: "PLACER_CAPACITY"},
		{file: "zone: a\ncapacty: 1TB\n", cause: `line 2: there is no setting "capacty"`},
		{file: "zone: a\nzone: b\n", cause: "line 2: zone is set on line 1"},
		{file: "zone: a\n\ncapacity: lots\n", cause: "line 3"},
		{file: "zone: [a, b]\n", cause: "line 1: zone takes a single value"},
		{file: "```yaml\nzone: a\n```\n", cause: "line 1: remove the Markdown fence"},
		{file: "name: a\nzone:\u00a0b\nreplicas: 2\n", cause: "line 2: YAML needs a plain space"},
		{file: "zone=a\n", cause: "line 1"},
	} {
		t.Run(tc.cause, func(t *testing.T) {
			n := testproc.NewNode(t, "node", strings.Fields(tc.flag)...)
			if n.Env = strings.Fields(tc.variable); tc.file != "" {
				n.Flags = []string{"--config", testproc.TempFile(t, "placer.yaml", tc.file)}
			}
			n.WantRefused(tc.cause)
			if left, _ := filepath.Glob(filepath.Join(n.DataDir, "*")); len(left) > 0 {
				t.Errorf("it left %q", left)
			}
		})
	}
}

func TestFlagsThatClashWithTheCluster(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1, "--partitions=8", "--replicas=1")
	first := c.Nodes[0]
	for flag, cause := range map[string]string{
		"--seed=1234":                  "--seed is not the seed",
		"--partitions=16":              "created with 8",
		"--choices=3":                  "created with 2",
		"--layout=grouped":             "created with shared",
		"--name=" + first.Name:         "pass --replace",
		"--data-dir=" + first.DataDir:  "another placer is using",
		"--listen=" + first.Addr:       "--listen",
		"--http=" + first.HTTPAddr:     "--http",
		"--gossip=" + first.GossipAddr: "gossip on " + first.GossipAddr,
	} {
		c.Add(flag).WantRefused(cause)
	}
	c.Add("--name="+first.Name, "--replace").WantRefused("is running")
	if got := testproc.ReadStatus(t, first.Addr).Nodes; len(got) != 1 {
		t.Errorf("refused nodes joined: %+v", got)
	}

	late := c.Join("--replicas=2")
	late.AwaitLog("a flag disagrees")
	if got := testproc.ReadStatus(t, late.Addr).Replicas; got != 1 {
		t.Errorf("a later flag changed replicas to %d", got)
	}
}

func TestANodeRefusedByTheWrongClusterCanJoinTheRightOne(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	place(t, c.Client(), chunks(1, 1000))
	n := c.Add("--name=node1") // it is refused late, after it has heard the cluster's gossip
	n.WantRefused("belongs to a node with another data dir")
	n.Flags = append(n.Flags, "--cluster=other")
	n.Start()
	n.AwaitReady()

	n.Ctl("", "place", "key", "1").Want(0)
	c.Nodes[0].Ctl("", "locate", "key").Want(1, "missing") // the two share an etcd, and nothing else
}
