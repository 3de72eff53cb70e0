package objects

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// The directory may rightly be slow, as when a home loads a log. So a slow
	// call is given up only if etcd does not answer a probe either.
	probeAfter   = time.Second
	probeTimeout = 2 * time.Second
	probePause   = 100 * time.Millisecond
)

func (s *Service) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return s.Registry.Ping(ctx)
}

// watchEtcd cancels a slow call once a probe of etcd fails.
func (s *Service) watchEtcd(ctx context.Context, cancel context.CancelCauseFunc) {
	for range wait.Every(ctx, probeAfter) {
		err := s.probe(ctx)
		deadline, bounded := ctx.Deadline()
		callHasEnded := ctx.Err() != nil || bounded && !time.Now().Before(deadline)
		if err != nil && !callHasEnded {
			s.outage.Store(&err)
			cancel(err)
		}
	}
}

// endOutages probes etcd during each outage, until it answers again.
func (s *Service) endOutages(ctx context.Context) {
	for range wait.Every(ctx, probePause) {
		if s.outage.Load() != nil && s.probe(ctx) == nil {
			s.outage.Store(nil)
		}
	}
}

// Located is where some keys are.
type Located struct {
	Results []directory.Result
	// View has every node that the results name.
	View *cluster.View
	// Unconfirmed means that the disks answered, and not the directory.
	Unconfirmed bool
}

// unknownKeyError is the error for a key that no disk has while the directory is away.
type unknownKeyError struct {
	// away is why the directory gave no answer.
	away *status.Status
	key  placement.Key
	// final means that every node has answered, so asking again cannot help.
	final bool
}

func (u unknownKeyError) Error() string {
	return fmt.Sprintf("%s; without the directory, nobody can say where key %q is, or whether it exists", u.away.Message(), u.key)
}

func (u unknownKeyError) GRPCStatus() *status.Status { return status.New(u.away.Code(), u.Error()) }

// forReader tells a client not to ask again when that cannot help.
func forReader(err error) error {
	if u := (unknownKeyError{}); errors.As(err, &u) && u.final {
		return status.Error(codes.FailedPrecondition, u.Error())
	}
	return err
}

// Locate asks the directory or, if that is away, the disks. They can say
// what they hold, but never that a key is missing, so that is an error. So is a
// managed key that the directory lacks, and that an unadopted node may have.
func (s *Service) Locate(ctx context.Context, request *directory.Request) (Located, error) {
	return s.locateAdopted(ctx, request, func(view *cluster.View) ([]cluster.Member, error) {
		return s.Unadopted(ctx, view, request.Namespace)
	})
}

// applyFunc is [Service.apply] or [Service.applyVerified].
type applyFunc func(context.Context, *directory.Request) ([]directory.Result, *cluster.View, error)

// locate asks all disks at once if thorough, and otherwise the candidates first.
func (s *Service) locate(ctx context.Context, apply applyFunc, request *directory.Request, thorough bool) (Located, error) {
	results, view, away := s.locateInDirectory(ctx, apply, request)
	if away == nil || ctx.Err() != nil {
		return Located{results, view, false}, away
	}
	disks := &search{Service: s, view: s.Registry.LastKnown(), request: request, found: map[placement.Key]directory.Result{}}
	if !thorough {
		disks.ask(ctx, disks.candidates)
	}
	disks.ask(ctx, disks.everybody)
	for _, item := range request.Items {
		result, found := disks.found[item.Key]
		if !found {
			return Located{}, unknownKeyError{status.Convert(rpc.Status(away)), item.Key, !disks.unanswered}
		}
		results = append(results, result)
	}
	return Located{results, disks.view, true}, nil
}

// locateInDirectory fails quickly if etcd is away.
func (s *Service) locateInDirectory(ctx context.Context, apply applyFunc, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	if cause := s.outage.Load(); cause != nil {
		return nil, nil, *cause
	}
	if err := s.Unready(); err != nil {
		return nil, nil, err
	}
	asking, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer time.AfterFunc(probeAfter, func() { s.watchEtcd(asking, cancel) }).Stop()
	results, view, err := apply(asking, request)
	if err != nil && ctx.Err() == nil && asking.Err() != nil {
		err = context.Cause(asking)
	}
	if err != nil {
		return nil, nil, err
	}
	return results, view, nil
}

// search looks for keys on the nodes' disks.
type search struct {
	*Service
	view    *cluster.View
	request *directory.Request

	mu sync.Mutex
	// found has each key's latest generation, with the nodes that have those bytes.
	found      map[placement.Key]directory.Result
	unanswered bool
}

func (s *search) candidates(key placement.Key) []placement.NodeID {
	return s.view.Topology.For(s.view.Policy(s.request.Namespace, true)).Candidates(nil, s.view.Topology.Fingerprint(s.request.Namespace, key))
}

func (s *search) everybody(placement.Key) (ids []placement.NodeID) {
	for _, m := range s.view.Members {
		if m.State != placement.Removed {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// ask asks some nodes for each key that has not been found.
func (s *search) ask(ctx context.Context, nodes func(placement.Key) []placement.NodeID) {
	shares := map[placement.NodeID][][]byte{}
	for _, item := range s.request.Items {
		if _, found := s.found[item.Key]; !found {
			key := []byte(item.Key.Binary())
			for _, id := range nodes(item.Key) {
				shares[id] = append(shares[id], key)
			}
		}
	}
	byNode(shares, func(id placement.NodeID, keys [][]byte) {
		m := s.view.Member(id)
		response, err := s.holderOn(m).Describe(ctx, &peerpb.DescribeRequest{Identity: m.Identity, Namespace: string(s.request.Namespace), Keys: keys})
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unanswered = s.unanswered || err != nil
		for _, c := range response.GetCopies() {
			s.add(id, c)
		}
	})
}

func (s *search) add(node placement.NodeID, c *peerpb.CopyInfo) {
	info, err := decodeInfo(s.request.Namespace, c)
	if err != nil {
		s.unanswered = true
		return
	}
	r, generation := s.found[info.Key], record.Position(info.Generation)
	if !bytes.Equal(r.Checksum, c.GetSha256()) {
		if generation < r.Generation {
			return
		}
		r = directory.Result{Status: directory.Stored, Size: info.Size, Checksum: c.GetSha256()}
	}
	if i, known := slices.BinarySearch(r.Holders, node); !known {
		r.Holders = slices.Insert(r.Holders, i, node)
	}
	r.Generation = max(r.Generation, generation)
	s.found[info.Key] = r
}
