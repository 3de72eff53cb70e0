package directory

import (
	"context"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// UsageQuery asks what namespaces use.
type UsageQuery struct {
	// Namespaces is empty for all.
	Namespaces []placement.Namespace
	// Recall makes each home give up the spare quota that it keeps for those namespaces.
	Recall bool
}

// UsageReport answers a [UsageQuery].
type UsageReport struct {
	// Usage leaves out the namespaces that have no records.
	Usage map[placement.Namespace]record.Usage
	// Claimed is the part of the named namespaces' quotas that homes have set aside for their writes.
	Claimed record.Count
}

// Usage adds up some partitions' running sums. It reads no record.
func (h *Home) Usage(ctx context.Context, partitions []placement.Partition, query UsageQuery) (UsageReport, error) {
	type entry struct {
		namespace placement.Namespace
		usage     record.Usage
	}
	// Claims come first. A write that ends in between then counts twice, which is safe, rather than not at all.
	report := UsageReport{Usage: map[placement.Namespace]record.Usage{}, Claimed: h.quotas.claimed(query)}
	found, calls := make([][]entry, len(partitions)), make([]*call, len(partitions))
	for i, p := range partitions {
		calls[i] = &call{partition: p, plan: func(d *Draft) {
			all := d.partition.contents.usage
			found[i] = nil
			for _, namespace := range query.Namespaces {
				if usage := all[namespace]; usage != nil {
					found[i] = append(found[i], entry{namespace, *usage})
				}
			}
			if len(query.Namespaces) == 0 {
				found[i] = make([]entry, 0, len(all))
				for namespace, usage := range all {
					found[i] = append(found[i], entry{namespace, *usage})
				}
			}
		}}
	}
	if err := h.do(ctx, calls...); err != nil {
		return UsageReport{}, err
	}
	for _, entries := range found {
		for _, e := range entries {
			report.Usage[e.namespace] = report.Usage[e.namespace].Plus(e.usage)
		}
	}
	return report, nil
}

// usageOf returns what one namespace uses in the whole cluster.
func (h *Home) usageOf(ctx context.Context, namespace placement.Namespace) (record.Usage, error) {
	report, err := h.ClusterUsage(ctx, UsageQuery{Namespaces: []placement.Namespace{namespace}})
	return report.Usage[namespace], err
}
