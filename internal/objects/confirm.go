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

// checkStore waits until this node is unchecked, mends what its store lacks, and marks it as checked.
func (k *Keeper) checkStore(ctx context.Context) error {
	changed := k.Registry.Changed()
	self := k.Registry.View().Member(k.self())
	if !self.Unchecked() {
		select {
		case <-changed:
		case <-ctx.Done():
		}
		return nil
	}
	used, err := k.anyManaged(ctx)
	if used {
		err = k.refill(ctx)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err = k.Registry.Update(ctx, func(m *cluster.Map) error {
		member := m.Member(self.ID)
		member.Checked = max(member.Checked, self.Starts)
		return nil
	})
	return err
}

func (k *Keeper) refill(ctx context.Context) error {
	lacked := 0
	a := &audit{Keeper: k, repair: true, report: func(r report) error {
		lacked += len(r.GetFindings())
		return nil
	}}
	err := a.checkRecords(ctx, k.checkIndex)
	if lacked > 0 {
		k.Log.Warn("the disk lacked copies, as one that is restored from a backup does; they are being made again where another holder has them", "copies", lacked)
	}
	return err
}

// Have is the directory's answer on which objects need not be sent.
func (k *Keeper) Have(ctx context.Context, request *directory.Request) ([]directory.Result, error) {
	results, _, err := k.applyVerified(ctx, request)
	return results, err
}

// applyVerified is [Keeper.apply] for a request whose caller may skip an upload on its answer.
func (k *Keeper) applyVerified(ctx context.Context, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	before := k.Registry.LastKnown()
	results, view, err := k.apply(ctx, request)
	if err != nil {
		return nil, nil, err
	}
	again := *request
	again.Items = nil
	var places []int
	for i, err := range k.verifyHits(ctx, request, results, before, view) {
		if err == nil {
			places, again.Items = append(places, i), append(again.Items, request.Items[i])
		} else if request.Verb != directory.Locate { // which has always named holders that are away
			results[i] = directory.Result{Status: directory.Unavailable, Reason: "its only copies are unconfirmed: " + status.Convert(err).Message()}
		}
	}
	if len(places) == 0 {
		return results, view, nil
	}
	// The holders have told the directory that they lack these.
	second, view, err := k.applyVerified(ctx, &again)
	for n := range second {
		results[places[n]] = second[n]
	}
	return results, view, err
}

// verifyHits asks the holders about the stored objects that are only on unchecked nodes.
// It returns the places of those that none has, each with an error if a holder gave no answer.
// The directory answered by some version of the map from before to after.
func (k *Keeper) verifyHits(ctx context.Context, request *directory.Request, results []directory.Result, before, after *cluster.View) map[int]error {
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
	byNode(k.self(), shares, func(id placement.NodeID, share []int) {
		m := after.Member(id)
		response, err := k.holderOn(m).Confirm(ctx, &peerpb.ConfirmRequest{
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
	namespace, err := h.admit(in.GetIdentity(), in.GetNamespace())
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
