package metrics

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/placer/placer/internal/directory/namespaces"
)

const (
	// namespacesShown is how many of the largest namespaces have series, and how many of those nearest their quota.
	namespacesShown = 50
	// otherNamespaces labels the sum of the rest. No namespace can have that name.
	otherNamespaces = "/others"
)

// The label is "name", because Kubernetes gives every series a "namespace" of its own.
var (
	namespaceCount        = gauge("placer_cluster_namespaces", "The number of namespaces.")
	namespaceObjects      = gauge("placer_namespace_objects", "A namespace's objects, pending ones included.", "name")
	namespaceBytes        = gauge("placer_namespace_bytes", "The size of those objects, each counted once.", "name")
	namespaceQuotaBytes   = gauge("placer_namespace_quota_bytes", "A namespace's quota on bytes, if it has one.", "name")
	namespaceQuotaObjects = gauge("placer_namespace_quota_objects", "A namespace's quota on objects, if it has one.", "name")
	namespaceQuotaUsed    = gauge("placer_namespace_quota_used_ratio", "The share that a namespace has used of whichever quota is nearer.", "name")
)

func collectNamespaces(out scrape, s namespaces.Summary) {
	out.set(namespaceCount, float64(len(s.Shown)+s.Others))
	for _, n := range s.Shown {
		name := string(n.Name)
		out.count(namespaceObjects, n.Usage.Live().Objects, name)
		out.count(namespaceBytes, n.Usage.Live().Bytes, name)
		if n.Settings.Quota > 0 {
			out.count(namespaceQuotaBytes, n.Settings.Quota, name)
		}
		if n.Settings.QuotaObjects > 0 {
			out.count(namespaceQuotaObjects, n.Settings.QuotaObjects, name)
		}
		if n.HasQuota() && !n.Removing() {
			out.set(namespaceQuotaUsed, n.QuotaUsed(), name)
		}
	}
	if s.Others > 0 {
		out.count(namespaceObjects, s.OthersUse.Objects, otherNamespaces)
		out.count(namespaceBytes, s.OthersUse.Bytes, otherNamespaces)
	}
}

// withoutNamespaces leaves out the series that name a namespace.
func withoutNamespaces(all prometheus.Gatherer) prometheus.GathererFunc {
	return func() ([]*dto.MetricFamily, error) {
		families, err := all.Gather()
		return slices.DeleteFunc(families, func(f *dto.MetricFamily) bool { return strings.HasPrefix(f.GetName(), "placer_namespace_") }), err
	}
}
