package node

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/drivers"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// defaultStoreCapacity is for a store that does not tell its size.
	defaultStoreCapacity = 1 << 40
	// storePatience is how long a start waits for a store that the node has had before.
	storePatience = 5 * time.Second
	storeRetry    = time.Second
	claimAttempts = 5
)

// newDriver checks the flags of the attached store, and returns nil if there is none. It does not contact the store.
func (c Config) newDriver() (store.Store, *storepath.Template, error) {
	if c.Store == "" {
		if c.StorePath != "" || c.StoreCredentials != "" {
			return nil, nil, errors.New("--store-path and --store-credentials have no effect without --store")
		}
		return nil, nil, nil
	}
	template, err := storepath.Parse(cmp.Or(c.StorePath, storepath.Default))
	if err != nil {
		return nil, nil, fmt.Errorf("--store-path %q: %w", c.StorePath, err)
	}
	var credentials func() store.Credentials
	if c.StoreCredentials != "" {
		file, err := secrets.WatchStoreCredentials(c.Log, c.StoreCredentials)
		if errors.Is(err, fs.ErrNotExist) { // the name is left out, since it may be the password itself
			return nil, nil, errors.New("--store-credentials: there is no such file; give the name of a file that has the credentials")
		}
		if err != nil {
			return nil, nil, fmt.Errorf("--store-credentials: %w", err)
		}
		credentials = func() store.Credentials { return store.Credentials(file.Get()) }
	}
	driver, err := drivers.Open(c.Store, credentials)
	if err != nil {
		return nil, nil, fmt.Errorf("--store: %w", err)
	}
	// The node's own files could otherwise be adopted, moved and dropped.
	if folder := folderOf(driver.URL()); folder != "" && strings.HasPrefix(realPath(c.DataDir), realPath(folder)) {
		return nil, nil, fmt.Errorf("--data-dir %s is inside --store %s; give the store a folder of its own", c.DataDir, driver.URL())
	}
	return driver, template, nil
}

// realPath follows the links in as much of a folder's path as exists, and ends it with a slash.
func realPath(path string) string {
	path, _ = filepath.Abs(path) // without a working directory, the data dir cannot be opened either
	if resolved, err := filepath.EvalSymlinks(path); err == nil || path == filepath.Dir(path) {
		return strings.TrimSuffix(resolved, "/") + "/"
	}
	return realPath(filepath.Dir(path)) + filepath.Base(path) + "/"
}

// folderOf returns the path of a store on this machine, with a slash at its end, and otherwise "".
func folderOf(storeURL string) string {
	if u, err := url.Parse(storeURL); err == nil && u.Scheme == "file" {
		return u.Path
	}
	return ""
}

// openStore attaches the store, without a change to it yet. With --replace, a store that is no longer the node's own gives the node a new identity.
func (n *Node) openStore(ctx context.Context, dir *cluster.DataDir, driver store.Store, template *storepath.Template) (err error) {
	if n.store, err = attached.New(driver, template, n.config.DataDir); err != nil {
		return err
	}
	n.onClose(n.store.Close)
	n.gossip.Attached = n.store
	d := &n.declaration
	d.StoreURL, d.StorePath, d.StoreAddr = driver.URL(), template.String(), cmp.Or(d.StoreAddr, driver.URL())
	if n.config.WatchPath == "" {
		d.FileSystem, _ = host.FileSystemOf(folderOf(driver.URL())) // a server's is not known
	}
	if last := n.backend.Registry.LastKnown(); n.config.Replace == 0 || last == nil || !n.hasMarked(last.Map) {
		return nil
	}
	switch marker, err := n.store.ReadMarker(ctx); {
	case errors.Is(err, attached.ErrNoMarker):
		return n.renew(ctx, dir)
	case err == nil && marker.Node != n.backend.Registry.Identity():
		return n.refuseMarker(marker)
	case err != nil && n.backend.Registry.LastKnown().CheckReplace(n.config.Name, n.backend.Registry.Identity(), n.config.Replace) == nil:
		return fmt.Errorf("--replace acts once, and cannot tell whether the store is gone, so nothing was changed: %w", n.storeError(err))
	default:
		return nil
	}
}

// hasMarked reports whether this node has given a store its marker.
func (n *Node) hasMarked(m *cluster.Map) bool {
	return slices.ContainsFunc(m.Members, func(member cluster.Member) bool {
		return member.Identity == n.backend.Registry.Identity() && member.State != placement.Removed && member.Store.Marked
	})
}

func (n *Node) refuseMarker(marker attached.Marker) error {
	return fmt.Errorf("the store %s belongs to another node, %.100q, and each node needs one of its own: correct --store, "+
		"or, if that node is gone for good, delete the store's %s", n.store.URL(), marker.Name, attached.MarkerName)
}

func (n *Node) storeError(err error) error {
	if errors.Is(err, store.ErrRefused) && folderOf(n.store.URL()) == "" {
		return fmt.Errorf("--store %s: %w; check the URL and --store-credentials", n.store.URL(), err)
	}
	return fmt.Errorf("--store %s: %w", n.store.URL(), err)
}

// inspectStore refuses a store that is not this node's to take, before the node enters the map.
// A node that has had its store before starts without it if need be, and is then sick.
func (n *Node) inspectStore(ctx context.Context, m *cluster.Map) error {
	marked := n.hasMarked(m)
	marker, err := n.readMarker(ctx, marked)
	switch {
	case errors.Is(err, attached.ErrNoMarker) && marked:
		return fmt.Errorf("%s has no %s, so it is not the store that this node's copies are in: "+
			"mount or restore that store, or pass --replace if it is gone", n.store.URL(), attached.MarkerName)
	case errors.Is(err, attached.ErrNoMarker):
	case err != nil && marked:
		n.config.Log.Warn("the attached store does not answer, so this node starts as a sick one", "error", err)
		return nil
	case err != nil:
		return n.storeError(err)
	case marker.Node != n.backend.Registry.Identity() && (marked || !n.mayTakeOver(m, marker)):
		return n.refuseMarker(marker)
	}
	if space, err := n.store.Measure(ctx); n.config.Capacity == 0 && n.config.WatchPath == "" {
		n.declaration.DefaultCapacity = cmp.Or(space.Total, defaultStoreCapacity)
		if err != nil && !marked {
			n.config.Log.Warn(`the store does not tell its size, so a new node takes it to be 1 TiB; give --capacity, or run "placerctl node set"`)
		}
	}
	return nil
}

// mayTakeOver is true of the marker of a node that has been removed, or that this one replaces.
func (n *Node) mayTakeOver(m *cluster.Map, marker attached.Marker) bool {
	owner := slices.IndexFunc(m.Members, func(member cluster.Member) bool {
		return member.Identity == marker.Node && member.State != placement.Removed
	})
	return marker.Cluster == m.ID && (owner < 0 || m.Members[owner].Name == n.config.Name && n.config.Replace > 0)
}

// readMarker waits for a new store to come up, since the two may be started in any order.
func (n *Node) readMarker(ctx context.Context, marked bool) (attached.Marker, error) {
	if marked {
		ctx, cancel := context.WithTimeout(ctx, storePatience)
		defer cancel()
		return n.store.ReadMarker(ctx)
	}
	for logged := false; ; logged = true {
		marker, err := n.store.ReadMarker(ctx)
		if err == nil || errors.Is(err, attached.ErrNoMarker) || errors.Is(err, attached.ErrUnreadable) || errors.Is(err, store.ErrRefused) {
			return marker, err
		}
		if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
			return marker, fmt.Errorf("%w; for a private CA, set SSL_CERT_FILE", err)
		}
		n.setObstacle(fmt.Errorf("it is waiting for its store: %w", err))
		if !logged {
			n.config.Log.Error("cannot join until the attached store answers, and will keep trying", "error", err)
		}
		if !wait.Sleep(ctx, storeRetry) {
			return marker, ctx.Err()
		}
	}
}

// claimStore gives the store the marker of a node that has registered, unless it has had that already.
func (n *Node) claimStore(ctx context.Context, self placement.NodeID) error {
	registry := n.backend.Registry
	view := registry.View()
	member := view.Member(self)
	n.store.Expect(attached.Marker{Cluster: view.ID, Node: member.Identity, Name: member.Name})
	if member.Store.Marked {
		bounded, cancel := context.WithTimeout(ctx, storePatience)
		defer cancel()
		_ = n.store.CheckMarker(bounded) // the node is sick until this works
		return nil
	}
	for attempt := 1; ; attempt++ {
		// Another new node may have come first since the store was inspected.
		marker, err := n.readMarker(ctx, false)
		if err == nil && marker.Node != member.Identity && !n.mayTakeOver(view.Map, marker) {
			return n.refuseMarker(marker)
		}
		if err == nil || errors.Is(err, attached.ErrNoMarker) {
			err = n.store.Claim(ctx, registry.Counter())
		}
		if err == nil {
			break
		}
		if attempt == claimAttempts || errors.Is(err, store.ErrRefused) || !wait.Sleep(ctx, storeRetry) {
			return n.storeError(err)
		}
		n.config.Log.Warn("the attached store has not taken its marker, which is written again", "error", err)
	}
	return n.persist(ctx, func(ctx context.Context) error {
		_, err := registry.Update(ctx, func(m *cluster.Map) error {
			m.Member(self).Store.Marked = true
			return nil
		})
		return err
	})
}
