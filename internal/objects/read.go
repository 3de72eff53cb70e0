package objects

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

const (
	// streamBytes is how much of a large object is read at a time.
	streamBytes = 1 << 20
	// relocations bounds how often a read follows an object that keeps moving.
	relocations = 4
)

// Object is a stored object that has been found. It is not safe for concurrent use.
type Object struct {
	disk.Info
	// Unconfirmed means that the disks answered, and not the directory.
	Unconfirmed bool

	view *cluster.View
	// holders is in the order to try them.
	holders []placement.NodeID
}

// Find returns nil for each key that is certainly not stored.
func (s *Service) Find(ctx context.Context, namespace placement.Namespace, keys []placement.Key) ([]*Object, error) {
	request := locateRequest(namespace, keys)
	located, err := s.locateAdopted(ctx, request, func(view *cluster.View) ([]cluster.Member, error) {
		return s.Registry.Unadopted(ctx, view.Map)
	})
	if err != nil {
		return nil, forReader(err)
	}
	objects := make([]*Object, len(request.Items))
	for i := range objects {
		key := request.Items[i].Key
		if objects[i], err = s.objectAt(disk.Name{Namespace: request.Namespace, Key: key}, located.Results[i], located.View); err != nil {
			return nil, err
		}
		if objects[i] != nil {
			objects[i].Unconfirmed = located.Unconfirmed
		} else if located.View.Recovering {
			return nil, Recovering(codes.FailedPrecondition, fmt.Sprintf("nobody can say yet whether key %q exists", key))
		}
	}
	return objects, nil
}

func (s *Service) objectAt(name disk.Name, r directory.Result, view *cluster.View) (*Object, error) {
	switch {
	case r.Status != directory.Missing && len(r.Checksum) != len(disk.Checksum{}):
		return nil, rpc.Invalid("your own store keeps the bytes of namespace %q, so placer cannot read them", name.Namespace)
	case r.Status == directory.Lost:
		return nil, status.Errorf(codes.DataLoss, "no copy of key %q is left; put it again, or delete it", name.Key)
	case r.Status != directory.Stored:
		return nil, nil
	}
	o := &Object{view: view, holders: slices.Clone(r.Holders), Info: disk.Info{
		Name: name, Size: r.Size, Checksum: disk.Checksum(r.Checksum), Generation: uint64(r.Generation),
	}}
	s.sortHolders(view, o.holders)
	return o, nil
}

// NotFound is the error for an object that is certainly not stored.
func NotFound(name disk.Name) error {
	return status.Errorf(codes.NotFound, "namespace %q has no object %q", name.Namespace, name.Key)
}

// rangeRead is the read of one range of an object.
type rangeRead struct {
	*Object
	offset, length uint64

	data []byte
	done bool
	// unasked has the holders that this fetch has yet to ask.
	unasked []placement.NodeID
	// failures has what each holder tried has said. retryable is set if asking again might help.
	failures  []string
	retryable bool
}

// ReadWhole reads small objects of one namespace, up to 4 MiB in all. One that
// has been deleted since it was found is [NotFound].
func (s *Service) ReadWhole(ctx context.Context, objects []*Object) (data [][]byte, errs []error) {
	reads := each.Map(objects, func(o *Object) *rangeRead { return &rangeRead{Object: o, length: o.Size} })
	s.fetch(ctx, reads)
	errs = each.Map(reads, func(p *rangeRead) error { return s.relocate(ctx, p) })
	return each.Map(reads, func(p *rangeRead) []byte { return p.data }), errs
}

// Stream returns a function that gives the next part of a range, and then
// io.EOF. Each part comes from whichever holder has it whole.
func (s *Service) Stream(ctx context.Context, o *Object, offset, length uint64) (next func() ([]byte, error)) {
	end := offset + length
	return func() ([]byte, error) {
		if offset == end {
			return nil, io.EOF
		}
		p := &rangeRead{Object: o, offset: offset, length: min(end-offset, streamBytes-offset%streamBytes)}
		s.fetch(ctx, []*rangeRead{p})
		if err := s.relocate(ctx, p); err != nil {
			return nil, err
		}
		offset += p.length
		return p.data, nil
	}
}

// relocate looks again for an object that no holder gave, since it may have moved.
func (s *Service) relocate(ctx context.Context, p *rangeRead) error {
	for attempt := 0; !p.done; attempt++ {
		// The answer is not verified, since the holders are read next. Verifying would also deadlock
		// a repair: the holders would wait for the lock that the repair has while it reads.
		located, err := s.locate(ctx, s.apply, locateRequest(p.Namespace, []placement.Key{p.Key}), true)
		if err != nil {
			return p.failure(true)
		}
		now := located.Results[0]
		if now.Status == directory.Lost {
			return p.failure(false)
		}
		if now.Status != directory.Stored {
			return NotFound(p.Name)
		}
		if !bytes.Equal(now.Checksum, p.Checksum[:]) {
			return status.Errorf(codes.Unavailable, "key %q was deleted and put again while it was being read", p.Key)
		}
		// The same holders get a second chance too: one may just have repaired its copy.
		moved := slices.ContainsFunc(now.Holders, func(id placement.NodeID) bool { return !slices.Contains(p.holders, id) })
		if attempt == relocations || attempt > 0 && !moved {
			return p.failure(p.retryable || moved)
		}
		p.view, p.holders, p.failures, p.retryable = located.View, slices.Clone(now.Holders), nil, false
		s.sortHolders(p.view, p.holders)
		s.fetch(ctx, []*rangeRead{p})
	}
	return nil
}

func (p *rangeRead) failure(retryable bool) error {
	code := codes.DataLoss
	if retryable {
		code = codes.Unavailable
	}
	return status.Errorf(code, "no holder gave a good copy of key %q: %s", p.Key, strings.Join(p.failures, "; "))
}
