package ctl

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/units"
)

type namespaceJSON struct {
	Name         string      `json:"name"`
	Kind         client.Kind `json:"kind"`
	Objects      uint64      `json:"objects"`
	Bytes        uint64      `json:"bytes"`
	Pending      uint64      `json:"pending"`
	Deleting     uint64      `json:"deleting"`
	Replicas     int         `json:"replicas"`
	OwnReplicas  bool        `json:"own_replicas"`
	Class        string      `json:"class"`
	Quota        uint64      `json:"quota"`
	QuotaObjects uint64      `json:"quota_objects"`
	Removing     bool        `json:"removing"`
}

func newNamespaceLsCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:   "ls [NAME]",
		Short: "List the namespaces, with what they use",
		Long: `List the namespaces that your token may read, or show one. The counts are exact.
They have each object once, however many copies it has, and include pending ones.`,
		Example: `  placerctl namespace ls
  placerctl namespace ls backups -o json`,
		Args: cli.Takes("[NAME]"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				found, err := findNamespace(cmd.Context(), s, args[0])
				if err != nil {
					return err
				}
				return printNamespaces(s, found)
			}
			all, err := s.client.Namespaces(cmd.Context())
			if err != nil {
				return err
			}
			return printNamespaces(s, all...)
		}),
	}
}

func printNamespaces(s *session, namespaces ...client.Namespace) error {
	if s.json() {
		for _, n := range namespaces {
			err := writeJSON(s.stdout, namespaceJSON{
				n.Name, n.Kind, n.Objects, n.Bytes, n.Pending, n.Deleting, n.Replicas, n.OwnReplicas, n.Class, n.Quota, n.QuotaObjects, n.Removing,
			})
			if err != nil {
				return err
			}
		}
		return nil
	}
	out := s.newRows("name", "kind", "objects", "bytes", "replicas", "class", "quota", "state")
	for _, n := range namespaces {
		out.key(n.Name)
		out.prose(cmp.Or(string(n.Kind), "-"))
		out.number(n.Objects)
		out.size(n.Bytes)
		out.number(uint64(n.Replicas))
		out.prose(cmp.Or(n.Class, "-"))
		out.prose(cmp.Or(describeQuota(n), "-"))
		out.prose(namespaceState(n))
		out.end()
	}
	return out.flush()
}

func describeQuota(n client.Namespace) string {
	var parts []string
	if n.Quota > 0 {
		parts = append(parts, units.FormatSize(n.Quota))
	}
	if n.QuotaObjects > 0 {
		parts = append(parts, count(n.QuotaObjects, "object"))
	}
	return strings.Join(parts, ", ")
}

func isAtQuota(n client.Namespace) bool {
	return n.Quota > 0 && n.Bytes >= n.Quota || n.QuotaObjects > 0 && n.Objects >= n.QuotaObjects
}

func namespaceState(n client.Namespace) string {
	switch {
	case n.Removing:
		return fmt.Sprintf("removing, %s left", count(n.Objects+n.Deleting, "object"))
	case isAtQuota(n):
		return "at quota"
	default:
		return "active"
	}
}
