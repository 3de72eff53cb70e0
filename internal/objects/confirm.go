package objects

import (
	"context"
	"slices"
	"sync"

	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// A node cannot tell its disk from an older copy of that disk. So each start marks
// it as unchecked in the map, until it has looked for every copy that the
// directory credits it with. Meanwhile its copies justify no drop, and a dedup
// hit that rests on them alone is verified first.

// checkStore waits until this node is unchecked, repairs what its store lacks, and marks it as checked.
func (s *Service) checkStore(ctx context.Context) error {
	changed := s.Registry.Changed()
	self := s.Registry.View().Member(s.self())
	if !self.Unchecked() {
		select {
		case <-changed:
		case <-ctx.Done():
		}
		return nil
	}
	used, err := s.anyManaged(ctx)
	if used {
		err = s.refill(ctx)
	}
	if err != nil {
		return err
	}
	return s.changeMap(ctx, func(m *cluster.Map) {
		member := m.Member(self.ID)
		member.Checked = max(member.Checked, self.Starts)
	})
}

// changeMap is for long jobs, whose contexts have no deadline.
func (s *Service) changeMap(ctx context.Context, change func(*cluster.Map)) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err := s.Registry.Update(ctx, func(m *cluster.Map) error {
		change(m)
		return nil
	})
	return err
}

func (s *Service) refill(ctx context.Context) error {
	lacked := 0
	a := &audit{Service: s, repair: true, report: func(r report) error {
		lacked += len(r.GetFindings())
		return nil
	}}
	err := a.checkRecords(ctx, s.checkIndex)
	if lacked > 0 {
		s.Log.Warn("the disk lacked copies, as one that is restored from a backup does; they are being made again where another holder has them", "copies", lacked)
	}
	return err
}

// Have is the directory's answer on which objects need not be sent.
func (s *Service) Have(ctx context.Context, request *directory.Request) ([]directory.Result, error) {
	results, _, err := s.applyVerified(ctx, request)
	return results, err
}

// applyVerified is [Service.apply] for a request whose caller may skip an upload on its answer.
func (s *Service) applyVerified(ctx context.Context, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	before := s.Registry.LastKnown()
	results, view, err := s.apply(ctx, request)
	if err != nil {
		return nil, nil, err
	}
	again := *request
	again.Items = nil
	var indexes []int
	for i, err := range s.verifyHits(ctx, request, results, before, view) {
		if err == nil {
			indexes, again.Items = append(indexes, i), append(again.Items, request.Items[i])
		} else if request.Verb != directory.Locate { // which has always named holders that are away
			results[i] = directory.Result{Status: directory.Unavailable, Reason: "its only copies are unconfirmed: " + status.Convert(err).Message()}
		}
	}
	if len(indexes) == 0 {
		return results, view, nil
	}
	// The holders have told the directory that they lack these.
	second, view, err := s.applyVerified(ctx, &again)
	for n := range second {
		results[indexes[n]] = second[n]
	}
	return results, view, err
}

// verifyHits asks the holders about the stored objects that are only on unchecked nodes.
// It returns the indexes of those that none has, each with an error if a holder gave no answer.
// The directory answered by some version of the map from before to after.
func (s *Service) verifyHits(ctx context.Context, request *directory.Request, results []directory.Result, before, after *cluster.View) map[int]error {
	checked := func(id placement.NodeID) bool {
		old, now := before.Member(id), after.Member(id)
		return old != nil && old.Checked == now.Checked && !now.Unchecked()
	}
	lacking, shares := map[int]error{}, map[placement.NodeID][]int{}
	for i, r := range results {
		if (r.Status == directory.Exists || r.Status == directory.Stored) && r.Checksum != nil && !slices.ContainsFunc(r.Holders, checked) {
			lacking[i] = nil
			for _, id := range r.Holders {
				shares[id] = append(shares[id], i)
			}
		}
	}
	var mu sync.Mutex
	byNode(shares, func(id placement.NodeID, share []int) {
		m := after.Member(id)
		response, err := s.holderOn(m).Confirm(ctx, &peerpb.ConfirmRequest{
			Identity: m.Identity, Namespace: string(request.Namespace),
			Copies: each.Map(share, func(i int) *peerpb.CopyInfo {
				return &peerpb.CopyInfo{Key: []byte(request.Items[i].Key.Binary()), Sha256: results[i].Checksum}
			}),
		})
		if err == nil && len(response.GetHeld()) != len(share) {
			err = errGarbled
		}
		mu.Lock()
		defer mu.Unlock()
		for n, i := range share {
			if _, open := lacking[i]; open && err != nil {
				lacking[i] = errorOn(m, err)
			} else if open && response.GetHeld()[n] {
				delete(lacking, i)
			}
		}
	})
	return lacking
}

// Confirm implements peerpb.HolderServer.
func (h Holder) Confirm(ctx context.Context, in *peerpb.ConfirmRequest) (*peerpb.ConfirmResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	out := new(peerpb.ConfirmResponse)
	var missing []disk.Name
	for _, c := range in.GetCopies() {
		name, err := nameOf(namespace, c.GetKey())
		if err == nil {
			err = h.checkOwn(name, c.GetSha256(), nil)
		}
		if isBad(err) {
			missing = append(missing, name)
		} else if err != nil {
			return nil, err
		}
		out.Held = append(out.Held, err == nil)
	}
	return out, h.examine(ctx, missing, true, func(*fault) {})
}
