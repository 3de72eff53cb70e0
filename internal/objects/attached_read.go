package objects

import (
	"bytes"
	"context"
	"crypto/sha256"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// A plain file does not say which life of its key it belongs to, and has no checksums for its
// blocks. So a read of an external object is checked before its last bytes are handed over:
// against the object's checksum if it has one and is read whole, and otherwise by a second look
// at the record, which shows that the key was not deleted and written again meanwhile.

// checkOfRange returns a function to call with each part of a range, in order.
func (s *Service) checkOfRange(ctx context.Context, o *Object, offset, length uint64) func(part []byte, last bool) error {
	whole := offset == 0 && length == o.Size && o.SHA256() != nil
	if !o.External || whole && length <= streamBytes { // the holder checks these
		return func([]byte, bool) error { return nil }
	}
	hash := sha256.New()
	return func(part []byte, last bool) error {
		if whole {
			hash.Write(part)
		}
		if !last || whole && bytes.Equal(hash.Sum(nil), o.Checksum[:]) {
			return nil
		}
		if err := s.lookAgain(ctx, []*Object{o})[0]; err != nil || !whole {
			return err
		}
		for _, id := range o.holders {
			_, _ = s.examineOn(ctx, o.view.Member(id), o, true) // whichever has the bad copy has it repaired
		}
		return status.Errorf(codes.DataLoss, "a copy of key %q is damaged; if another is good, a repair is under way, so read it again shortly", o.Key)
	}
}

// checkUnchanged sets the errors of whole reads that had no checksum, and whose objects have changed since.
func (s *Service) checkUnchanged(ctx context.Context, objects []*Object, errs []error) {
	var indexes []int
	for i, o := range objects {
		if errs[i] == nil && o.SHA256() == nil {
			indexes = append(indexes, i)
		}
	}
	if len(indexes) == 0 {
		return
	}
	for n, err := range s.lookAgain(ctx, each.Map(indexes, func(i int) *Object { return objects[i] })) {
		errs[indexes[n]] = err
	}
}

// lookAgain returns an error for each object of one namespace that no longer has the generation that it was found with.
func (s *Service) lookAgain(ctx context.Context, objects []*Object) []error {
	results, _, err := s.apply(ctx, locateRequest(objects[0].Namespace, each.Map(objects, func(o *Object) placement.Key { return o.Key })))
	errs := make([]error, len(objects))
	for i, o := range objects {
		switch {
		case err != nil:
			errs[i] = err
		case results[i].Status == directory.Missing || results[i].Status == directory.Pending:
			errs[i] = NotFound(o.Name)
		case uint64(results[i].Generation) != o.Generation:
			errs[i] = errReplaced(o.Name)
		}
	}
	return errs
}

// examineOn asks a node about its copy of an external object.
func (s *Service) examineOn(ctx context.Context, m *cluster.Member, o *Object, deep bool) (*peerpb.ExamineResponse, error) {
	// It may read the whole copy, and is allowed 1 MB/s for that.
	ctx, cancel := context.WithTimeout(ctx, callTimeout+time.Duration(o.Size)*time.Microsecond)
	defer cancel()
	ctx, stop := s.whileAlive(ctx, m)
	defer stop()
	response, err := s.holderOn(m).Examine(ctx, &peerpb.ExamineRequest{
		Identity: m.Identity, Namespace: string(o.Namespace), Deep: deep,
		Copy: &peerpb.CopyInfo{Key: []byte(o.Key.Binary()), Size: o.Size, Sha256: o.SHA256()},
	})
	if err != nil {
		return nil, errorOn(m, causeOf(ctx, err))
	}
	return response, nil
}

// whileAlive returns the context for a call that only one node can answer, so that its slowness must be borne.
func (s *Service) whileAlive(ctx context.Context, m *cluster.Member) (context.Context, context.CancelFunc) {
	return s.joined.Load().Gossip.WhileAlive(ctx, m)
}
