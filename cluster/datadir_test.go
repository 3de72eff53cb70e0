package cluster

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// start opens a data dir, lets it meet its cluster, and closes it.
func start(path string, opts DataDirOptions) (node string, err error) {
	d, err := OpenDataDir(path, opts)
	if err != nil {
		return "", err
	}
	defer func() { _ = d.Close() }()
	if d.DiskGone() {
		if err := d.Renew(); err != nil {
			return "", err
		}
	}
	own := d.who()
	own.Cluster = "CLUSTER"
	return own.Node, d.setIdentity(own)
}

func mustStart(t *testing.T, path string, opts DataDirOptions) string {
	t.Helper()
	node, err := start(path, opts)
	must(t, err)
	return node
}

func TestADataDirKeepsItsIdentityAndHasOneUser(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "dir")
	first, err := OpenDataDir(path, DataDirOptions{})
	must(t, err)
	_, err = OpenDataDir(path, DataDirOptions{})
	wantError(t, err, nil, "another placer is using")
	must(t, first.Close())
	if node := first.who().Node; mustStart(t, path, DataDirOptions{}) != node || mustStart(t, t.TempDir(), DataDirOptions{}) == node {
		t.Error("an identity must be its data dir's, and no other's")
	}
}

func TestTheMarkerTiesANodeToItsDisk(t *testing.T) {
	path, disk, empty, foreign := t.TempDir(), t.TempDir(), t.TempDir(), t.TempDir()
	node := mustStart(t, path, DataDirOptions{})
	mustStart(t, t.TempDir(), DataDirOptions{WatchPath: foreign})
	for _, c := range []struct {
		name, path string
		opts       DataDirOptions
	}{
		{"a disk watched for the first time", path, DataDirOptions{WatchPath: disk}},
		{"no watch path any more", path, DataDirOptions{}},
		{"a needless replace", path, DataDirOptions{WatchPath: disk, Replace: true}},
		{"a new data dir for the old disk", t.TempDir(), DataDirOptions{WatchPath: disk}},
	} {
		if mustStart(t, c.path, c.opts) != node {
			t.Errorf("%s changed the identity", c.name)
		}
	}
	_, err := start(path, DataDirOptions{WatchPath: empty})
	wantError(t, err, nil, "mount that disk")
	_, err = start(path, DataDirOptions{WatchPath: filepath.Join(empty, "absent"), Replace: true})
	wantError(t, err, os.ErrNotExist, "watch path")
	_, err = start(path, DataDirOptions{WatchPath: foreign, Replace: true})
	wantError(t, err, nil, "another node's disk")

	heir := mustStart(t, path, DataDirOptions{WatchPath: empty, Replace: true})
	if heir == node || mustStart(t, path, DataDirOptions{WatchPath: empty}) != heir {
		t.Error("an empty disk must get a new identity, once")
	}
	_, err = start(path, DataDirOptions{WatchPath: disk})
	wantError(t, err, nil, "another node's disk")
}

func TestARenewalThatIsCutShortCanBeRepeated(t *testing.T) {
	path, opts := t.TempDir(), DataDirOptions{WatchPath: t.TempDir(), Replace: true}
	old := mustStart(t, path, opts)
	d, err := OpenDataDir(path, opts)
	must(t, err)
	// A directory in the file's place stops the renewal where a crash might.
	file := filepath.Join(path, identityFile)
	must(t, errors.Join(os.Rename(file, file+".aside"), os.Mkdir(file, 0o700)))
	if d.Renew() == nil {
		t.Fatal("the renewal was not cut short")
	}
	must(t, errors.Join(d.Close(), os.Remove(file), os.Rename(file+".aside", file)))

	d, err = OpenDataDir(path, opts)
	must(t, err)
	must(t, errors.Join(d.Renew(), d.Close()))
	opts.Replace = false
	if node := d.who().Node; node == old || !d.markerPresent() || mustStart(t, path, opts) != node {
		t.Error("the disk and the data dir must share one new identity")
	}
}
