package conditions

import (
	"fmt"
	"slices"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// findInNamespaces adds one condition, however many namespaces are full.
func (l *List) findInNamespaces(f Facts) {
	names := each.Map(slices.DeleteFunc(slices.Clone(f.AtQuota), f.hides), func(name placement.Namespace) string { return fmt.Sprintf("%q", name) })
	next := "delete objects, or raise the quota with " + command("namespace set")
	if len(names) == 1 {
		l.add(NamespaceFull, "", "namespace "+names[0]+" is at its quota", next)
	} else if len(names) > 1 {
		l.add(NamespaceFull, "", units.Count(len(names), "namespace", "")+" are at their quotas: "+some(names), next)
	}
}
