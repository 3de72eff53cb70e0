//go:build unix

package store_test

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/drivers"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testproc"
)

// long is set by the build tag of that name.
var long bool

// onEveryServer runs test once for each kind of server, side by side.
func onEveryServer(t *testing.T, test func(*testing.T, *storeservers.Server)) {
	for _, kind := range storeservers.Kinds {
		t.Run(string(kind), func(t *testing.T) {
			if kind != storeservers.Dir && !long {
				t.Skip("real servers run with -tags long")
			}
			t.Parallel()
			test(t, storeservers.Start(t, kind))
		})
	}
}

// rig is a driver, and a folder in its store that no other test uses. The names that its helpers take are below that folder.
type rig struct {
	*testing.T
	server *storeservers.Server
	store  store.Store
	folder string
}

func newRig(t *testing.T, server *storeservers.Server, folder string) rig {
	return rig{t, server, server.Open(), folder}
}

// at returns the rig with a driver for another URL, or with other credentials.
func (r rig) at(url string, credentials *store.Credentials) rig {
	r.Helper()
	get := func() store.Credentials { return *credentials }
	if r.is(storeservers.Dir) {
		get = nil
	}
	opened, err := drivers.Open(url, get)
	r.check(err)
	r.Cleanup(func() { r.check(opened.Close()) })
	r.store = opened
	return r
}

func (r rig) is(kinds ...storeservers.Kind) bool { return slices.Contains(kinds, r.server.Kind) }
func (r rig) isS3() bool                         { return r.server.Dir == "" }
func (r rig) canList() bool                      { return !r.is(storeservers.NginxPlain) }
func (r rig) path(name string) string            { return filepath.Join(r.server.Dir, r.folder, name) }

func (r rig) check(errs ...error) {
	r.Helper()
	testproc.Check(r.T, errs...)
}

// once hides a reader's Seek, as with a body that comes from the network.
func once(content string) io.Reader { return struct{ io.Reader }{strings.NewReader(content)} }

// noise is an endless stream that is the same each time.
func noise() io.Reader { return rand.NewChaCha8([32]byte{}) }

func noiseOf(size int) string {
	return string(testproc.Must(io.ReadAll(io.LimitReader(noise(), int64(size)))))
}

func (r rig) put(name, content string) error {
	return r.store.Put(r.Context(), r.folder+name, uint64(len(content)), once(content))
}

// putAll writes many files at a time. Each holds its own name.
func (r rig) putAll(names []string) {
	r.Helper()
	var group errgroup.Group
	group.SetLimit(32)
	for _, name := range names {
		group.Go(func() error { return r.put(name, name) })
	}
	r.check(group.Wait())
}

func (r rig) get(name string, offset, length uint64) (content string, size uint64, err error) {
	body, size, err := r.store.Get(r.Context(), r.folder+name, offset, length)
	if err != nil {
		return "", 0, err
	}
	var read bytes.Buffer
	_, err = read.ReadFrom(body)
	return read.String(), size, errors.Join(err, body.Close())
}

func (r rig) getError(name string) error {
	_, _, err := r.get(name, 0, 0)
	return err
}

func (r rig) statError(name string) error {
	_, err := r.store.Stat(r.Context(), r.folder+name)
	return err
}

func (r rig) delete(name string) error { return r.store.Delete(r.Context(), r.folder+name) }

func (r rig) list(folder string) (sizes map[string]uint64, err error) {
	sizes = map[string]uint64{}
	for file, next := range r.store.List(r.Context(), r.folder+folder) {
		name := strings.TrimPrefix(file.Name, r.folder)
		if _, twice := sizes[name]; twice || err != nil {
			r.Errorf("the listing has %q twice, or after the error %v", file.Name, err)
		}
		if err = next; err == nil {
			sizes[name] = file.Size
		}
	}
	return sizes, err
}

func (r rig) listError() error {
	_, err := r.list("")
	return err
}

// wantFile checks what Get and Stat say, and what lies on the disk.
func (r rig) wantFile(name, want string) {
	r.Helper()
	if got, size, err := r.get(name, 0, 0); err != nil || got != want || size != uint64(len(want)) {
		r.Errorf("%q holds %.40q of size %d, %v; want %.40q", name, got, size, err, want)
	}
	if size, err := r.store.Stat(r.Context(), r.folder+name); err != nil || size != uint64(len(want)) {
		r.Errorf("%q has size %d, %v; want %d", name, size, err, len(want))
	}
	if !r.isS3() {
		if got, err := os.ReadFile(r.path(name)); err != nil || string(got) != want {
			r.Errorf("on the disk, %q holds %.40q, %v; want %.40q", name, got, err, want)
		}
	}
}

func (r rig) wantNoFile(name string) {
	r.Helper()
	r.want(store.ErrNotExist, r.getError(name), r.statError(name))
}

// wantListing is for files that each hold their own name.
func (r rig) wantListing(folder string, names ...string) {
	r.Helper()
	got, err := r.list(folder)
	if !r.canList() {
		r.want(errors.ErrUnsupported, err)
		return
	}
	r.check(err)
	for _, name := range names {
		if size, found := got[name]; !found || size != uint64(len(name)) {
			r.Errorf("the listing of %q lacks %q, or gives it the wrong size %d", folder, name, size)
		}
		delete(got, name)
	}
	if len(got) > 0 {
		r.Errorf("the listing of %q also has %q", folder, slices.Sorted(maps.Keys(got)))
	}
}

// errOutage stands for an error of none of the kinds.
var errOutage = errors.New("an outage")

// want checks that each error is of that kind and no other, and shows no credential.
func (r rig) want(kind error, errs ...error) {
	r.Helper()
	for i, err := range errs {
		if err == nil {
			r.Errorf("call %d has succeeded; want %q", i+1, kind)
			continue
		}
		for _, k := range []error{store.ErrNotExist, store.ErrBadName, store.ErrFull, store.ErrRefused, store.ErrUnanswered, errors.ErrUnsupported} {
			if errors.Is(err, k) != errors.Is(kind, k) {
				r.Errorf("call %d gives %q; want %q", i+1, err, kind)
				break
			}
		}
		if c := r.server.Credentials; c.Secret != "" && strings.Contains(err.Error(), c.Secret) || r.isS3() && strings.Contains(err.Error(), c.User) {
			r.Errorf("call %d shows a credential: %v", i+1, err)
		}
	}
}
