package cluster

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/host"
)

const (
	identityFile  = "node.json"
	mapFile       = "map.json"
	positionsFile = "positions.json"
	markerFile    = ".placer-node.json"

	identityFormat  = 2
	positionsFormat = 1

	saveMapTimeout = time.Second
)

// identity says whose data a directory holds. The data dir has one, and so has
// a watched disk.
type identity struct {
	Format uint64 `json:"format"`
	Node   string `json:"node"`
	// Cluster is empty until the node first joins its cluster.
	Cluster string `json:"cluster,omitempty"`
	// Marked means that a watched disk has been given a copy of this identity.
	Marked bool `json:"marked,omitempty"`
	// Counter only rises, here and then in etcd; see [RollbackWatch].
	Counter uint64 `json:"counter,omitempty"`
}

type storedPositions struct {
	Format    uint64   `json:"format"`
	Positions []uint64 `json:"positions"`
}

// DataDir is what a node keeps on its own disk: its identity, its cluster's,
// the last map and the highest log positions that it has seen.
type DataDir struct {
	path, watchPath string
	lock            *flock.Flock
	lastMap         *storedMap
	positions       []uint64
	// renewed means that the identity is new since this start, so no map has forgotten it.
	renewed bool

	mu       sync.Mutex
	identity identity
	// diskGone is set while the watched disk lacks the marker that it was given.
	diskGone bool
	// unsavedMap is the latest map while one is being written.
	unsavedMap []byte
	saving     sync.WaitGroup
}

// DataDirOptions are the optional parts of [OpenDataDir].
type DataDirOptions struct {
	// WatchPath is the disk that holds the node's objects. It gets a marker,
	// so that an empty or unmounted disk is never credited with copies.
	WatchPath string
	// Replace accepts a watched disk without the marker. [DataDir.DiskGone] then reports it.
	Replace bool
}

// OpenDataDir creates or opens the directory at path, and locks it until Close.
func OpenDataDir(path string, opts DataDirOptions) (*DataDir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("creating the data dir: %w", err)
	}
	d := &DataDir{path: path, watchPath: opts.WatchPath, lock: flock.New(filepath.Join(path, "lock"))}
	locked, err := d.lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("locking the data dir: %w", err)
	}
	if !locked {
		return nil, fmt.Errorf("another placer is using the data dir %s", path)
	}
	if err = d.loadMemories(); err == nil {
		err = d.loadIdentity(opts.Replace)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Close releases the lock.
func (d *DataDir) Close() error {
	d.saving.Wait()
	return d.lock.Unlock()
}

func (d *DataDir) loadIdentity(replace bool) error {
	if err := readJSON(filepath.Join(d.path, identityFile), identityFormat, &d.identity); err != nil {
		return err
	}
	var marker identity
	if d.watchPath != "" {
		if _, err := os.ReadDir(d.watchPath); err != nil {
			return fmt.Errorf("the watch path: %w", err)
		}
		if err := readJSON(filepath.Join(d.watchPath, markerFile), identityFormat, &marker); err != nil {
			return err
		}
	}
	own := d.identity
	switch {
	case own.Cluster == "" && marker.Node != "":
		own = marker // the data dir is new, but the objects are still there
	case marker.Node != "" && marker.Node != own.Node:
		return fmt.Errorf("%s is another node's disk: its %s does not match the data dir %s", d.watchPath, markerFile, d.path)
	case d.watchPath != "" && marker.Node == "" && own.Marked && !replace:
		return fmt.Errorf("%s has no %s, so it is not the disk that this node's copies are on: "+
			"mount that disk, or pass --replace if it is gone", d.watchPath, markerFile)
	case d.watchPath != "" && marker.Node == "" && own.Marked:
		d.diskGone = true
		return nil
	case own.Node == "":
		if err := d.beginIdentity(own.Cluster); err != nil {
			return err
		}
		own = d.identity
	}
	if marker.Node == own.Node {
		own.Counter = min(own.Counter, marker.Counter) // either disk may have gone back
	}
	if own.Cluster == "" && d.lastMap != nil {
		own.Cluster = d.lastMap.ID // node.json is lost, but the node still must not start a new cluster
	}
	return d.setIdentity(own)
}

// setIdentity writes the marker before it records that there is one, so a
// crash between the two never makes a good disk look like a missing one. Calls must
// not overlap. It holds no lock while it writes, so that a hung disk stops no reader.
func (d *DataDir) setIdentity(id identity) error {
	old := d.who()
	id.Format, id.Marked = old.Format, id.Marked || d.watchPath != "" && id.Cluster != ""
	if id == old {
		return nil // in its old format too, so a node that is refused can go back to the earlier release
	}
	id.Format = identityFormat
	if d.watchPath != "" && id.Cluster != "" {
		if err := writeJSON(filepath.Join(d.watchPath, markerFile), id); err != nil {
			return err
		}
	}
	if err := writeJSON(filepath.Join(d.path, identityFile), id); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.identity = id
	return nil
}

// DiskGone reports whether the watched disk lacks its marker. Nothing has been
// changed then, and the node must not join before [DataDir.Renew].
func (d *DataDir) DiskGone() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.diskGone
}

// Forget makes the data dir that of a node which has never joined. Only Close may
// follow. If it is cut short, the node still knows its cluster, and can forget it again.
func (d *DataDir) Forget() error {
	d.saving.Wait()
	paths := []string{filepath.Join(d.path, positionsFile)}
	if d.watchPath != "" {
		// Without the marker, a node.json that says there is one would mean a lost disk.
		own := d.who()
		own.Marked = false
		if err := writeJSON(filepath.Join(d.path, identityFile), own); err != nil {
			return err
		}
		paths = append(paths, filepath.Join(d.watchPath, markerFile))
	}
	for _, path := range append(paths, filepath.Join(d.path, identityFile), filepath.Join(d.path, mapFile)) {
		if err := errors.Join(os.RemoveAll(path), syncDir(filepath.Dir(path))); err != nil {
			return err
		}
	}
	return nil
}

// Renew makes the data dir that of a new node, to which no copy is credited. After
// an error or a crash, the data dir still opens with Replace.
func (d *DataDir) Renew() error {
	// The marker and the data dir cannot change in one step, and must never name two nodes.
	if d.watchPath != "" {
		if err := os.Remove(filepath.Join(d.watchPath, markerFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := syncDir(d.watchPath); err != nil {
			return err
		}
	}
	d.renewed = true
	return d.beginIdentity(d.who().Cluster)
}

// beginIdentity records a new identity before any marker has it. Otherwise a
// crash between the two would make the disk look like another node's.
func (d *DataDir) beginIdentity(cluster string) error {
	own := identity{Format: identityFormat, Node: rand.Text(), Cluster: cluster}
	if err := writeJSON(filepath.Join(d.path, identityFile), own); err != nil {
		return err
	}
	d.mu.Lock()
	d.identity, d.diskGone = own, false
	d.mu.Unlock()
	return d.setIdentity(own)
}

func (d *DataDir) who() identity {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.identity
}

// markerPresent reports whether the watched disk is still mounted and still ours.
func (d *DataDir) markerPresent() bool {
	_, mounted := d.counter()
	return mounted
}

func (d *DataDir) loadMemories() error {
	var stored storedPositions
	if err := readJSON(filepath.Join(d.path, positionsFile), positionsFormat, &stored); err != nil {
		return err
	}
	d.positions = stored.Positions

	path := filepath.Join(d.path, mapFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	last, err := decodeMap(path, data)
	d.lastMap = &last
	return err
}

// saveMap saves the map if the disk allows. A full or hung disk must not stop a node
// from following the map, since that is how it gets drained.
func (d *DataDir) saveMap(encoded []byte) {
	d.mu.Lock()
	stuck := d.unsavedMap != nil
	d.unsavedMap = encoded
	d.mu.Unlock()
	if stuck {
		return // that writer saves this version next
	}
	saved := make(chan struct{})
	d.saving.Go(func() {
		defer close(saved)
		for next := encoded; next != nil; {
			_ = writeFile(filepath.Join(d.path, mapFile), next) // the next version is saved again
			d.mu.Lock()
			if bytes.Equal(next, d.unsavedMap) {
				d.unsavedMap = nil
			}
			next = d.unsavedMap
			d.mu.Unlock()
		}
	})
	select {
	case <-saved:
	case <-time.After(saveMapTimeout):
	}
}

func (d *DataDir) probe() (free uint64, err error) { return host.Probe(d.lock.Path()) }

func (d *DataDir) probeWatched() (free uint64, err error) {
	if d.watchPath == "" {
		return 0, nil
	}
	if free, err = host.Probe(filepath.Join(d.watchPath, markerFile)); errors.Is(err, fs.ErrNotExist) {
		return 0, nil // a missing marker is reported by itself
	}
	return free, err
}

func (d *DataDir) savePositions(positions []uint64) error {
	return writeJSON(filepath.Join(d.path, positionsFile), storedPositions{positionsFormat, positions})
}

// readJSON leaves into as it is if there is no such file.
func readJSON(path string, newest uint64, into any) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return format.DecodeJSON(path, data, newest, into)
}

func writeJSON(path string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return writeFile(path, data)
}

// writeFile leaves the old content or the new, whenever it crashes. After it
// returns nil the new content survives a power loss.
func writeFile(path string, data []byte) error {
	if err := renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(filepath.Dir(path))); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
