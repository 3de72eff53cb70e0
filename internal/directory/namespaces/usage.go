package namespaces

import (
	"cmp"
	"context"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// fullShare counts as being at a quota, since the last object that fits rarely fills one to the byte.
const fullShare = 0.99

// HasQuota reports whether the namespace has a quota on bytes or on objects.
func (n Info) HasQuota() bool { return n.Settings.Quota > 0 || n.Settings.QuotaObjects > 0 }

// QuotaUsed is the share that the namespace has used of whichever quota is nearer, or 0 without one.
func (n Info) QuotaUsed() (share float64) {
	used := n.Usage.Live()
	if n.Settings.Quota > 0 {
		share = float64(used.Bytes) / float64(n.Settings.Quota)
	}
	if n.Settings.QuotaObjects > 0 {
		share = max(share, float64(used.Objects)/float64(n.Settings.QuotaObjects))
	}
	return share
}

// Removing reports whether an operator has removed the namespace, and its name is not free yet.
func (n Info) Removing() bool { return n.Settings.Removal == cluster.RemoveAll }

// Full reports whether the namespace is at its quota. One that is being removed never is.
func (n Info) Full() bool { return n.QuotaUsed() >= fullShare && !n.Removing() }

// AtQuota returns the names of the full namespaces, in order. It asks no home if there are no quotas.
func AtQuota(ctx context.Context, h *directory.Home, m *cluster.Map) ([]placement.Namespace, error) {
	var names []placement.Namespace
	for name, settings := range m.Namespaces {
		if (Info{Settings: settings}).HasQuota() {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return nil, nil
	}
	slices.Sort(names)
	report, err := h.ClusterUsage(ctx, directory.UsageQuery{Namespaces: names})
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(names, func(name placement.Namespace) bool {
		return !Info{Settings: m.Namespaces[name], Usage: report.Usage[name]}.Full()
	}), nil
}

// Summary describes any number of namespaces in bounded space.
type Summary struct {
	// Shown has the largest first.
	Shown []Info
	// Others counts the rest, and OthersUse is their sum.
	Others    int
	OthersUse record.Count
}

// Summarize shows the n largest namespaces, and the n that are nearest to their quota. Ties go to the earlier in all.
func Summarize(all []Info, n int) (s Summary) {
	near := slices.DeleteFunc(slices.Clone(all), func(info Info) bool { return !info.HasQuota() })
	slices.SortStableFunc(near, func(a, b Info) int { return cmp.Compare(b.QuotaUsed(), a.QuotaUsed()) })
	isNear := map[placement.Namespace]bool{}
	for _, info := range near[:min(n, len(near))] {
		isNear[info.Name] = true
	}
	bySize := slices.SortedStableFunc(slices.Values(all), func(a, b Info) int { return cmp.Compare(b.Usage.Live().Bytes, a.Usage.Live().Bytes) })
	for rank, info := range bySize {
		if rank < n || isNear[info.Name] {
			s.Shown = append(s.Shown, info)
		} else {
			s.Others++
			s.OthersUse.Add(info.Usage.Live())
		}
	}
	return s
}
