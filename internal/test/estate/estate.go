// Package estate makes up the status of a cluster that is too large to run in a test.
package estate

import (
	"fmt"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Status has 288 nodes: 24 hosts in 3 zones, each with 10 hard disks and 2 SSDs. All of box7 is
// down, all of box20 is draining, box2-disk5 is sick, and box11-disk12 does not answer.
func Status() *placerv1.GetStatusResponse {
	s := &placerv1.GetStatusResponse{Cluster: "estate", Objects: 400e6, Bytes: 600 << 40, Replicas: 3, Imbalance: 1.02, Severity: "warning"}
	byKind := map[string][]*placerv1.Condition{}
	for i := range 288 {
		box, disk := i/12+1, i%12+1
		n := &placerv1.Node{
			Name: fmt.Sprintf("box%d-disk%d", box, disk), Host: fmt.Sprint("box", box), Zone: fmt.Sprint("rack", i/96+1), Class: "hdd",
			State: "active", Alive: true, Health: "healthy", Capacity: 12 << 40, Bytes: uint64(7400+i*37%200) << 30, Objects: 4e6,
		}
		if disk > 10 {
			n.Class, n.Capacity, n.Bytes = "ssd", 2<<40, uint64(600+i*37%20)<<30
		}
		report := func(kind, severity, problem, next string) {
			byKind[kind] = append(byKind[kind], &placerv1.Condition{Kind: kind, Severity: severity, Node: n.Name, Message: "Node " + n.Name + " " + problem, Next: next})
		}
		switch {
		case box == 7:
			n.State, n.Alive, n.Health = "down", false, "silent"
			report("node-down", "warning", "is not answering, and is marked as down.", "Bring it back.")
		case box == 20:
			n.State, n.Bytes = "draining", n.Bytes/3
			report("node-draining", "notice", "is draining.", `Follow it with "placerctl rebalance wait".`)
		case n.Name == "box2-disk5":
			n.Health, n.HealthReason = "sick", "its disk is slow"
			report("node-sick", "warning", "is sick: its disk is slow.", "Look at its disk, or drain it.")
		case n.Name == "box11-disk12":
			n.Alive, n.Health = false, "silent"
			report("node-silent", "warning", "is not answering.", "Bring it back.")
		}
		s.Nodes = append(s.Nodes, n)
	}
	for _, kind := range []string{"node-sick", "node-silent", "node-down", "node-draining"} {
		s.Conditions = append(s.Conditions, byKind[kind]...)
	}
	s.Headline = s.Conditions[0].GetMessage()
	return s
}
