// Package namespaces lists, creates, changes and removes namespaces for an operator.
//
// A namespace has three parts: its kind, which is a key of its own in etcd; its settings, which
// are in the map; and its usage, which the homes sum up. Package directory enforces them.
package namespaces

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

// MaxQuota is the largest quota, in bytes or objects. Larger numbers are not exact in JSON.
const MaxQuota = 1 << 53

// Info describes a namespace.
type Info struct {
	Name placement.Namespace
	// Kind is empty if a recovery has kept only the namespace's settings.
	Kind     directory.Kind
	Settings cluster.Namespace
	// Policy is what the settings come to.
	Policy placement.Policy
	Usage  record.Usage
}

// List describes the named namespaces, or all if there are no names, in order. It leaves out those that do not exist.
func List(ctx context.Context, h *directory.Home, names ...placement.Namespace) ([]Info, error) {
	report, err := h.ClusterUsage(ctx, directory.UsageQuery{Namespaces: slices.Compact(slices.Sorted(slices.Values(names)))})
	if err != nil {
		return nil, err
	}
	view, err := h.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	kinds, err := kindsOf(ctx, h, view.Map, names)
	if err != nil {
		return nil, err
	}
	infos := make([]Info, 0, len(kinds))
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		kind, settings := kinds[name], view.Namespaces[name]
		if kind != "" || settings != (cluster.Namespace{}) {
			infos = append(infos, Info{name, kind, settings, view.Policy(name, kind == directory.Managed), report.Usage[name]})
		}
	}
	return infos, nil
}

func kindsOf(ctx context.Context, h *directory.Home, m *cluster.Map, names []placement.Namespace) (kinds map[placement.Namespace]directory.Kind, err error) {
	if len(names) == 0 {
		if kinds, err = h.Kinds(ctx); err != nil {
			return nil, err
		}
		for name := range m.Namespaces {
			if _, known := kinds[name]; !known {
				kinds[name] = ""
			}
		}
		return kinds, nil
	}
	kinds = map[placement.Namespace]directory.Kind{}
	for _, name := range names {
		if kinds[name], err = h.Kind(ctx, name); err != nil {
			return nil, err
		}
	}
	return kinds, nil
}

// Update changes the map, as [cluster.Registry.Update] does.
type Update func(context.Context, func(*cluster.Map) error) (*cluster.View, error)

// Create makes a namespace. It succeeds on one that has that kind and those settings already, so it is safe to repeat.
func Create(ctx context.Context, h *directory.Home, update Update, name placement.Namespace, kind directory.Kind, settings cluster.Namespace) error {
	view, err := h.Registry.Refresh(ctx)
	if err != nil {
		return err
	}
	if err := check(view.Map, name, settings); err != nil {
		return err
	}
	found, err := h.Kind(ctx, name)
	if err == nil && found != "" {
		err = h.FreeIfUnused(ctx, name, found)
	}
	if err != nil {
		return err
	}
	// The settings come first, so that no write finds the namespace without its quota.
	_, err = update(ctx, func(m *cluster.Map) error {
		found, err := h.Kind(ctx, name)
		if err := cmp.Or(err, check(m, name, settings), checkKind(name, cmp.Or(found, kind), kind)); err != nil {
			return err
		}
		old := m.Namespaces[name]
		settings.TrimmedAt, settings.SparedAt = old.TrimmedAt, old.SparedAt // no caller chooses these
		if old != settings && (found != "" || old != cluster.Namespace{}) {
			return rpc.Blocked(`namespace %q exists already, with other settings; change it with "placerctl namespace set"`, name)
		}
		m.SetNamespace(name, settings)
		return nil
	})
	if err != nil {
		return err
	}
	if found, err = h.Create(ctx, name, kind); err != nil {
		return err
	}
	return checkKind(name, found, kind)
}

func checkKind(name placement.Namespace, found, wanted directory.Kind) error {
	if found != wanted {
		return rpc.Blocked("namespace %q exists already, and is %s", name, found)
	}
	return nil
}

// Set changes a namespace's settings. change may run more than once. trim gives up the imported copies beyond its replicas.
func Set(ctx context.Context, h *directory.Home, update Update, name placement.Namespace, change func(*cluster.Namespace), trim bool) error {
	_, err := update(ctx, func(m *cluster.Map) error {
		settings := m.Namespaces[name]
		change(&settings)
		if err := cmp.Or(checkExists(ctx, h, m, name), check(m, name, settings)); err != nil {
			return err
		}
		m.SetNamespace(name, settings)
		if trim {
			m.TrimNamespace(name)
		}
		return nil
	})
	return err
}

// ErrStale refuses a removal that was meant for another epoch.
var ErrStale = errors.New("the namespace's epoch has changed")

// Remove closes a namespace to writes. The homes then delete its objects, and free the name when their drops are done.
// Unless epoch is nil, it must be the namespace's.
func Remove(ctx context.Context, h *directory.Home, name placement.Namespace, epoch *uint64) error {
	view, err := h.Registry.Refresh(ctx)
	if err == nil && view.Settings.ForgetDrops { // the operator may remove bytes from any node
		err = h.Registry.NoteDrops(ctx, func(*cluster.Member) bool { return true })
	}
	if err != nil {
		return err
	}
	_, err = h.Registry.Update(ctx, func(m *cluster.Map) error {
		if epoch != nil && *epoch != m.Epoch(name) {
			return ErrStale
		}
		if err := checkExists(ctx, h, m, name); err != nil {
			return err
		}
		settings := m.Namespaces[name]
		settings.Removal = cluster.RemoveAll
		m.SetNamespace(name, settings)
		return nil
	})
	if err == nil {
		_ = h.FinishRemoval(ctx, name) // this only spares an empty namespace the wait for a home to do it
	}
	return err
}

func checkExists(ctx context.Context, h *directory.Home, m *cluster.Map, name placement.Namespace) error {
	if _, hasSettings := m.Namespaces[name]; hasSettings {
		return nil
	}
	kind, err := h.Kind(ctx, name)
	if err == nil && kind == "" {
		return rpc.Invalid(`there is no namespace %q; "placerctl namespace ls" lists them`, name)
	}
	return err
}

// check says why a namespace cannot have some settings.
func check(m *cluster.Map, name placement.Namespace, settings cluster.Namespace) error {
	old := m.Namespaces[name]
	switch {
	case old.Removal != "":
		return rpc.Blocked(`namespace %q is being removed; "placerctl namespace ls" shows how far that is`, name)
	case settings.Replicas < 0 || settings.Replicas > placement.MaxReplicas:
		return rpc.Invalid("replicas must be from 1 to %d, not %d", placement.MaxReplicas, settings.Replicas)
	case max(settings.Quota, settings.QuotaObjects) > MaxQuota:
		return rpc.Invalid("a quota is at most 8 PiB, or as many objects")
	case settings.Class == "" || settings.Class == old.Class:
		return nil
	}
	// A misspelt class would refuse every write.
	var classes []string
	for _, member := range m.Members {
		if member.State != placement.Removed && member.Class != "" {
			classes = append(classes, member.Class)
		}
	}
	if slices.Contains(classes, settings.Class) {
		return nil
	}
	advice := `start its nodes with "placer serve --class"`
	if slices.Sort(classes); len(classes) > 0 {
		advice = fmt.Sprintf("the classes are %s", strings.Join(slices.Compact(classes), ", "))
	}
	return rpc.Invalid("no node has the class %.80q; %s", settings.Class, advice)
}
