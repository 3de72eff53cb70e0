//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/faults/faultnet"
	"github.com/placer/placer/internal/test/testproc"
)

// These suites are registered here because they need Linux.
func init() {
	for _, c := range []struct {
		name, summary string
		start         func(*scope) patient
	}{
		{"disk", "one of 4 nodes has its file system frozen; needs root", frozenNode},
		{"leader", "the same on 3 boxes, at etcd's leader; needs root", frozenBox(true)},
		{"follower", "the same at a follower; needs root", frozenBox(false)},
		{"slow", "one of 4 nodes runs 0.1 s in every 1.5 s", crawlingNode},
		{"slow-leader", "the same on 3 boxes, at etcd's leader", crawlingBox},
		{"cut-leader", "etcd's leader is cut off from its peers", cutMember(true)},
		{"cut-follower", "an etcd follower is cut off from its peers", cutMember(false)},
		{"busy", "4 nodes are all overloaded, and none is sick", busyCluster},
	} {
		suites = append(suites, suite{"sick/" + c.name, c.summary, func(ctx context.Context, b *bench) error {
			return within(ctx, func(s *scope) error { return b.examine(s, "sick/"+c.name, c.start(s)) })
		}})
	}
}

// patient is a healthy cluster, and a fault that it is about to get.
type patient struct {
	fault string
	nodes []*testproc.Node
	// asked are the nodes that callers use.
	asked []*testproc.Node
	// culprit has the words by which status may name the sick part. A busy cluster has none.
	culprit []string
	// strike begins the fault, which lasts until the scope ends.
	strike func()
}

const sickDisk = 4 << 30

var sickFlags = []string{"--replicas=2", "--capacity=3GiB"}

func without(nodes []*testproc.Node, i int) []*testproc.Node {
	return append(nodes[:i:i], nodes[i+1:]...)
}

func frozenNode(s *scope) patient {
	cluster := testproc.New(s, sickFlags...)
	var last *testproc.Disk
	for range 4 {
		last = cluster.Add().OwnDisk(sickDisk)
	}
	cluster.Etcd.Start()
	startAll(cluster.Nodes)
	return patient{"the file system of node4 is frozen", cluster.Nodes, cluster.Nodes[:3], []string{"node4"}, last.Freeze}
}

// newBoxes returns three nodes that each embed a member of etcd, and the members' URLs.
func newBoxes(s *scope) (boxes []*testproc.Node, urls []string) {
	var peers []string
	for i := range 3 {
		peers = append(peers, fmt.Sprintf("box%d=%s", i+1, testproc.FreeAddr(s)))
	}
	for i := range 3 {
		box := testproc.NewNode(s, fmt.Sprint("box", i+1), append([]string{"--etcd-peers=" + strings.Join(peers, ",")}, sickFlags...)...)
		boxes, urls = append(boxes, box), append(urls, box.EmbeddedEtcdURL())
	}
	return boxes, urls
}

func crawlingBox(s *scope) patient {
	boxes, urls := newBoxes(s)
	startAll(boxes)
	i := memberWithRole(s, urls, true)
	return patient{boxes[i].Name + ", etcd's leader, runs 0.1 s in every 1.5 s", boxes, without(boxes, i), []string{boxes[i].Name}, func() {
		wantRole(s, urls[i], true)
		s.Cleanup(boxes[i].Crawl())
	}}
}

func frozenBox(leader bool) func(*scope) patient {
	return func(s *scope) patient {
		boxes, urls := newBoxes(s)
		var disks []*testproc.Disk
		for _, box := range boxes {
			disks = append(disks, box.OwnDisk(sickDisk))
		}
		startAll(boxes)
		i := memberWithRole(s, urls, leader)
		fault := fmt.Sprintf("the file system of %s, %s, is frozen", boxes[i].Name, role(leader))
		return patient{fault, boxes, without(boxes, i), []string{boxes[i].Name}, func() {
			wantRole(s, urls[i], leader)
			disks[i].Freeze()
		}}
	}
}

func crawlingNode(s *scope) patient {
	nodes := testproc.Start(s, 4, sickFlags...).Nodes
	return patient{"node4 runs 0.1 s in every 1.5 s", nodes, nodes[:3], []string{"node4"}, func() { s.Cleanup(nodes[3].Crawl()) }}
}

// cutMember leaves the member open to the nodes, so that it takes calls which it cannot answer.
func cutMember(leader bool) func(*scope) patient {
	return func(s *scope) patient {
		network, members := faultnet.New(s, 1), testproc.NewMembers(s, 3)
		var urls []string
		for _, m := range members {
			m.AdvertisedPeerAddr = testproc.FreeAddr(s)
			network.ProxyTCP(m.AdvertisedPeerAddr, m.Name, m.PeerAddr, faultnet.Raft)
			urls = append(urls, "http://"+m.Addr)
		}
		for _, m := range members {
			m.Start()
			network.Runs(m.Name, m.PID())
		}
		var nodes []*testproc.Node
		for i := range 3 {
			nodes = append(nodes, testproc.NewNode(s, fmt.Sprint("node", i+1), append([]string{"--etcd=" + strings.Join(urls, ",")}, sickFlags...)...))
		}
		startAll(nodes)
		i := memberWithRole(s, urls, leader)
		name := members[i].Name
		return patient{fmt.Sprintf("%s, %s, is cut off from its peers", name, role(leader)), nodes, nodes, []string{name, members[i].Addr}, func() {
			wantRole(s, urls[i], leader)
			network.Impose(faultnet.Rule{From: name, Traffic: faultnet.Raft, Cut: true}, faultnet.Rule{To: name, Traffic: faultnet.Raft, Cut: true})
		}}
	}
}

// busyCluster has a short down-after, so that a node which is wrongly found sick would lose its copies during the run.
func busyCluster(s *scope) patient {
	nodes := testproc.Start(s, 4, append([]string{"--down-after=5s"}, sickFlags...)...).Nodes
	fault := fmt.Sprintf("%d times the callers, and a process that spins on each core", crowd)
	return patient{fault: fault, nodes: nodes, asked: nodes, strike: func() {
		for range runtime.NumCPU() {
			testproc.Spawn(s, "a spinner", exec.Command("sh", "-c", "while :; do :; done"))
		}
	}}
}

func startAll(nodes []*testproc.Node) {
	for _, n := range nodes {
		n.Start()
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
	for _, n := range nodes {
		n.AwaitSeeing(nodes)
	}
}

func role(leader bool) string {
	if leader {
		return "etcd's leader"
	}
	return "an etcd follower"
}

// memberWithRole returns the index of etcd's leader, or of its first follower.
func memberWithRole(s *scope, urls []string, leader bool) (i int) {
	await.Until(s, func() (err error) {
		for i = range urls {
			if err = checkRole(s.Context(), urls[i], leader); err == nil {
				break
			}
		}
		return err
	})
	return i
}

func wantRole(s *scope, url string, leader bool) {
	if err := checkRole(s.Context(), url, leader); err != nil {
		s.Fatalf("etcd had an election while it was healthy: %v", err)
	}
}

func checkRole(ctx context.Context, url string, leader bool) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	conn, err := grpc.NewClient(strings.TrimPrefix(url, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	status, err := etcdserverpb.NewMaintenanceClient(conn).Status(ctx, &etcdserverpb.StatusRequest{})
	if err == nil && (status.GetLeader() == 0 || leader != (status.GetLeader() == status.GetHeader().GetMemberId())) {
		err = fmt.Errorf("%s is not %s", url, role(leader))
	}
	return errors.Join(err, conn.Close())
}
