package ctl

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// checkNode refuses a name or zone that no node can have.
func checkNode(name, zone string) error {
	node := placement.Node{Name: name, Zone: zone, Capacity: 1, State: placement.Active}
	if err := node.Validate(); err != nil {
		return exit.Usagef("node %s: %w", excerpt(name), err)
	}
	return nil
}

// checkHost refuses a name that no host can have.
func checkHost(name string) error {
	if name == "" {
		return exit.Usagef("the host's name is empty")
	}
	node := placement.Node{Name: "any", Host: name, Capacity: 1, State: placement.Active}
	if err := node.Validate(); err != nil {
		return exit.Usagef("host %s: %w", excerpt(name), err)
	}
	return nil
}

// cutClass splits text such as 4TB/ssd, in which the class is optional.
func cutClass(text string) (before, class string, err error) {
	before, class, found := strings.Cut(text, "/")
	if found && class == "" {
		return "", "", exit.Usagef("the class after the / is empty")
	}
	return before, class, nil
}

// checkNodeFlag keeps an empty --node, as from an unset variable, from meaning every node.
func checkNodeFlag(cmd *cobra.Command, name string) error {
	if !cmd.Flags().Changed("node") {
		return nil
	}
	return checkNode(name, "")
}

// nodeNames is the cluster's nodes, in order.
type nodeNames []string

func (s *session) nodeNames(ctx context.Context) (nodeNames, error) {
	status, err := s.placer.GetStatus(ctx, &placerv1.GetStatusRequest{})
	if err != nil {
		return nil, err
	}
	names := each.Map(status.GetNodes(), (*placerv1.Node).GetName)
	slices.Sort(names)
	return names, nil
}

func (names nodeNames) check(name string) error {
	const shown = 12
	if _, known := slices.BinarySearch(names, name); known {
		return nil
	}
	others := strings.Join(names[:min(len(names), shown)], ", ")
	if len(names) > shown {
		others += fmt.Sprintf(" and %d more", len(names)-shown)
	}
	return exit.Usagef("no node is named %s; the cluster has %s", excerpt(name), others)
}

// nodeJSON is a node in the output of status, explain and the node commands.
type nodeJSON struct {
	Name         string  `json:"name"`
	Host         string  `json:"host"`
	Zone         string  `json:"zone"`
	Class        string  `json:"class"`
	State        string  `json:"state"`
	Alive        bool    `json:"alive"`
	Capacity     uint64  `json:"capacity"`
	Bytes        uint64  `json:"bytes"`
	Objects      uint64  `json:"objects"`
	ForeignBytes uint64  `json:"foreign_bytes"`
	DiskRoom     *uint64 `json:"disk_room,omitempty"`
	DiskFull     bool    `json:"disk_full"`
	Addr         string  `json:"addr"`
	StoreAddr    string  `json:"store_addr"`
	Health       string  `json:"health"`
	HealthReason string  `json:"health_reason"`
	EtcdMember   bool    `json:"etcd_member"`
}

func newNodeJSON(n *placerv1.Node) nodeJSON {
	return nodeJSON{
		Name: n.GetName(), Host: n.GetHost(), Zone: n.GetZone(), Class: n.GetClass(), State: n.GetState(), Alive: n.GetAlive(), Capacity: n.GetCapacity(),
		Bytes: n.GetBytes(), Objects: n.GetObjects(), ForeignBytes: n.GetForeignBytes(), Addr: n.GetAddr(), StoreAddr: n.GetStoreAddr(),
		DiskRoom: n.DiskRoom, DiskFull: n.GetDiskFull(),
		Health: n.GetHealth(), HealthReason: n.GetHealthReason(), EtcdMember: n.GetEtcdMember(),
	}
}

func fill(bytes, capacity uint64) float64 { return float64(bytes) / float64(max(capacity, 1)) }

func nodeFill(n *placerv1.Node) float64 {
	return fill(n.GetBytes()+n.GetForeignBytes(), n.GetCapacity())
}

func fillBar(fill float64) string {
	const width = 20
	full := min(int(min(fill, 1)*width+0.5), width)
	return "[" + strings.Repeat("#", full) + strings.Repeat(".", width-full) + "] " + units.Percent(fill)
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
