package api

import (
	"context"
	"fmt"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Explain implements PlacerService.
func (s Placer) Explain(ctx context.Context, in *placerv1.ExplainRequest) (*placerv1.ExplainResponse, error) {
	request, err := newRequest(directory.Locate, in.GetNamespace(), []string{in.GetKey()}, bareKey)
	if err != nil {
		return nil, err
	}
	located, err := s.Objects.Locate(ctx, request)
	if err != nil {
		return nil, err
	}
	view, total, err := s.tally(ctx)
	if err != nil {
		return nil, err
	}
	topology, err := s.topologyOf(ctx, view, request.Namespace)
	if err != nil {
		return nil, err
	}
	key, result := request.Items[0].Key, located.Results[0]
	fingerprint := topology.Fingerprint(request.Namespace, key)
	partition, _ := topology.Partition(fingerprint)
	out := &placerv1.ExplainResponse{Record: new(placerv1.Record), Partition: uint32(partition)}
	s.healthyFirst(view).fill(out.Record, request.Namespace, key, result)
	if home := view.Member(s.Router.HomeOf(partition)); home != nil {
		out.Home = home.Name
	}

	e := explanation{size: result.Size, placed: len(result.Holders) > 0}
	chosen := result.Holders
	if !e.placed {
		chosen = s.wouldChoose(view, topology, total, fingerprint, result.Size)
	}
	candidates := topology.Candidates(nil, fingerprint)
	for i, id := range slices.Concat(candidates, chosen) {
		if i >= len(candidates) && slices.Contains(candidates, id) {
			continue
		}
		v := &placerv1.Verdict{Node: s.describe(view.Member(id), total), Candidate: i < len(candidates), Chosen: slices.Contains(chosen, id)}
		out.Verdicts = append(out.Verdicts, v)
		if v.Chosen {
			e.chosen = append(e.chosen, v.Node)
		}
	}
	for _, v := range out.Verdicts {
		v.Reason = e.reason(v)
	}
	return out, nil
}

// wouldChoose runs the real choice on exact loads. It returns nothing if that would refuse.
func (s Placer) wouldChoose(view *cluster.View, topology *placement.Topology, total *record.Tally,
	f placement.Fingerprint, size uint64,
) []placement.NodeID {
	chooser := placement.NewChooser(topology, 0)
	chooser.Observe(topology, func(id placement.NodeID) placement.Load {
		node := s.describe(view.Member(id), total)
		return placement.Load{Bytes: node.GetBytes() + node.GetForeignBytes(), Alive: node.GetAlive()}
	}, 1, 0)
	holders, _ := chooser.Choose(nil, f, size, nil)
	return holders
}

type explanation struct {
	size uint64
	// placed says that chosen holds the object, and is not a forecast.
	placed bool
	chosen []*placerv1.Node
}

func (e explanation) reason(v *placerv1.Verdict) string {
	switch {
	case !v.GetChosen():
		return "passed over: " + e.whyNot(v.GetNode())
	case e.placed && v.GetCandidate():
		return "holds it"
	case e.placed:
		return "holds it, though not a candidate: it was imported, the candidates could not take it, or the nodes have changed since"
	case v.GetCandidate():
		return "would get it: among the least full"
	default:
		return "would get it, though not a candidate: the candidates cannot take it"
	}
}

// whyNot goes by the present loads, since those at the time of a write are not recorded.
func (e explanation) whyNot(n *placerv1.Node) string {
	switch {
	case n.GetState() != string(placement.Active):
		return "it is " + n.GetState()
	case !n.GetAlive():
		return "it is not answering"
	case n.GetBytes()+n.GetForeignBytes()+e.size > n.GetCapacity():
		return "it has no room"
	case len(e.chosen) == 0:
		return "too few other nodes can take a copy"
	}
	for _, other := range e.chosen {
		if other.GetHost() == n.GetHost() && other.GetZone() == n.GetZone() {
			return fmt.Sprintf("host %s has its copy on %s", n.GetHost(), other.GetName())
		}
	}
	rival := e.chosen[0]
	for _, other := range e.chosen {
		if other.GetZone() == n.GetZone() {
			return fmt.Sprintf("zone %s has its copy on %s", n.GetZone(), other.GetName())
		}
		if fill(other) > fill(rival) {
			rival = other
		}
	}
	switch {
	case fill(n) > fill(rival):
		return "it is fuller than " + rival.GetName()
	case e.placed:
		return fmt.Sprintf("it is no fuller than %s now, but was not the better choice when the object was placed", rival.GetName())
	default:
		return fmt.Sprintf("it would be no emptier than %s, and ties go left", rival.GetName())
	}
}
