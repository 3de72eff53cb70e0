package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/rpc/errkind"
	"github.com/placer/placer/placement"
)

// Store is what the map says of a store that is attached to a node. It has no credentials.
type Store struct {
	// URL is where the files are, and ends with a slash. Path is the template of their names.
	URL  string `json:"url"`
	Path string `json:"path"`
	// Marked means that the store has been given the node's marker, so one without it is not this node's.
	Marked bool `json:"marked,omitempty"`
	// Unadopted means that the store may have files that the directory does not know.
	Unadopted bool `json:"unadopted,omitempty"`
	// CheckedAt is the map's clock at the start of the last comparison of the store with the
	// directory. It is 0 until one has shown that Path finds the node's copies.
	CheckedAt uint64 `json:"checked_at,omitempty"`
}

// HasStore reports whether a store is attached to the member. It is false for nil.
func (m *Member) HasStore() bool { return m != nil && m.Store.URL != "" }

// StoreUnchecked reports whether the member has yet to confirm the copies in its attached store.
func (m *Member) StoreUnchecked() bool {
	return m.HasStore() && m.Store.CheckedAt < max(m.ReturnedAt, m.RolledBackAt)
}

// Stores counts the members that have an attached store, and those that have none.
func (m *Map) Stores() (with, without int) {
	for i := range m.Members {
		if member := &m.Members[i]; member.State == placement.Removed {
			continue
		} else if member.HasStore() {
			with++
		} else {
			without++
		}
	}
	return with, without
}

// declareStore takes a node's word on its store. Under a new path its copies must be found again.
func (m *Map) declareStore(member *Member, url, path string) {
	switch {
	case url == "":
		member.Store = Store{}
	case path != member.Store.Path:
		member.Store = Store{URL: url, Path: path, Marked: member.Store.Marked, Unadopted: true}
		member.ReturnedAt = m.Tick()
	default:
		member.Store.URL = url
	}
}

// overlapsStore reports whether one member's attached store is the other's, or lies inside it.
func (m *Member) overlapsStore(other *Member) bool {
	if !m.HasStore() || !other.HasStore() {
		return false
	}
	a, b := m.locate(m.Store.URL), other.locate(other.Store.URL)
	inside := func(inner, outer string) bool {
		return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
	}
	return m.sharesServer(other, a, b) && (inside(a.path, b.path) || inside(b.path, a.path))
}

// UnadoptedStores returns the members whose stores may have files that the directory does not know.
func (m *Map) UnadoptedStores() (members []*Member) {
	for i := range m.Members {
		if member := &m.Members[i]; member.Store.Unadopted && member.State != placement.Removed {
			members = append(members, member)
		}
	}
	return members
}

// CheckBare refuses a namespace other than the one that the stores hold whose paths name none.
func (m *Map) CheckBare(namespace placement.Namespace) error {
	if m.BareNamespace == "" || m.BareNamespace == namespace {
		return nil
	}
	return errkind.Invalid.New(fmt.Sprintf("a --store-path without {namespace} holds only one namespace, which is %q, and not %q; "+
		`if that is a mistake, forget its objects with "placerctl delete --no-drop", which keeps the files, and then remove it`, m.BareNamespace, namespace))
}

// UseBare gives a namespace the stores whose paths name none, unless another has them. It is safe to repeat.
func (r *Registry) UseBare(ctx context.Context, namespace placement.Namespace) error {
	if r.View().BareNamespace == namespace {
		return nil
	}
	_, err := r.Update(ctx, func(m *Map) error {
		if err := m.CheckBare(namespace); err != nil {
			return err
		}
		m.BareNamespace = namespace
		return nil
	})
	return err
}

// CheckNames refuses keys of an external namespace that some attached store could not hold, since any
// node may come to hold any key. It reports whether the path of such a store names no namespace.
func (m *Map) CheckNames(namespace placement.Namespace, keys []placement.Key) (bare bool, err error) {
	policy := m.Policy(namespace, false)
	var checked []string
	for i := range m.Members {
		member := &m.Members[i]
		if !member.HasStore() || member.State == placement.Removed || !policy.Admits(member.Class) || slices.Contains(checked, member.Store.Path) {
			continue
		}
		checked = append(checked, member.Store.Path)
		template, err := storepath.Parse(member.Store.Path)
		if err != nil {
			return false, fmt.Errorf("the store path of node %s: %w", member.Name, err)
		}
		for _, key := range keys {
			if _, err := template.Name(namespace, key); err != nil {
				return false, errkind.Invalid.New(fmt.Sprintf("key %.80q: %v", key, err))
			}
		}
		bare = bare || template.Bare()
	}
	return bare, nil
}
