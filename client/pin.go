package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// noCluster is no cluster's ID. A call that carries it can fail, but cannot be served.
	noCluster = "none"
	// stragglerWait is how long the other addresses get once one has answered.
	// A hung address delays a client's first call by about this much.
	stragglerWait = 200 * time.Millisecond
)

// pin keeps a client to one cluster. It adds that cluster's ID to the headers of
// every call, and the nodes of any other turn such a call away.
type pin struct {
	token   bearerToken
	headers atomic.Pointer[map[string]string]
	known   atomic.Bool
	// asking is held by the one call that asks the addresses for their clusters.
	asking chan struct{}
}

func newPin(token bearerToken) *pin {
	p := &pin{token: token, asking: make(chan struct{}, 1)}
	p.set(noCluster)
	return p
}

func (p *pin) set(cluster string) {
	headers := map[string]string{rpc.ClusterHeader: cluster}
	if p.token != "" {
		headers["authorization"] = "Bearer " + string(p.token)
	}
	p.headers.Store(&headers)
	p.known.Store(cluster != noCluster)
}

// GetRequestMetadata implements credentials.PerRPCCredentials.
func (p *pin) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return *p.headers.Load(), nil
}

// RequireTransportSecurity implements credentials.PerRPCCredentials.
func (*pin) RequireTransportSecurity() bool { return false }

// findCluster pins the client to the cluster that its addresses name, and fails
// if they name several. If they name none within limit, the client stays as it
// is, and the call that follows finds out what is wrong.
func (f *failover) findCluster(ctx context.Context, limit time.Duration) error {
	if f.pin.known.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	select {
	case f.pin.asking <- struct{}{}:
		defer func() { <-f.pin.asking }()
	case <-ctx.Done():
		return nil
	}
	if f.pin.known.Load() {
		return nil
	}
	var clusters []*placerv1.GetClusterResponse
	addrs, answers := map[string][]string{}, f.askClusters(ctx)
	for i, answer := range answers {
		id := answer.GetId()
		if id == "" {
			continue
		}
		if addrs[id] == nil {
			clusters = append(clusters, answer)
		}
		addrs[id] = append(addrs[id], f.nodes[i].addr)
	}
	if len(clusters) == 1 {
		// The first call should not wait for a hung address again.
		f.current.Store(int32(slices.IndexFunc(answers, func(a *placerv1.GetClusterResponse) bool { return a != nil })))
		f.pin.set(clusters[0].GetId())
	}
	if len(clusters) <= 1 {
		return nil
	}
	var found []string
	for _, c := range clusters {
		found = append(found, fmt.Sprintf("%q with the ID %s at %s", c.GetName(), c.GetId(), strings.Join(addrs[c.GetId()], ",")))
	}
	return invalid("the addresses reach %d different clusters: %s; list the nodes of only one", len(clusters), strings.Join(found, ", and "))
}

// askClusters asks all nodes at once. It returns their answers in their order: an
// empty one for a node that failed, and nil for one that is still silent.
func (f *failover) askClusters(ctx context.Context) []*placerv1.GetClusterResponse {
	type reply struct {
		index  int
		answer *placerv1.GetClusterResponse
		err    error
	}
	began, replies := time.Now(), make(chan reply, len(f.nodes))
	for i, n := range f.nodes {
		go func() {
			answer, err := placerv1.NewPlacerServiceClient(n).GetCluster(ctx, new(placerv1.GetClusterRequest))
			replies <- reply{i, answer, err}
		}()
	}
	answers := make([]*placerv1.GetClusterResponse, len(f.nodes))
	var enough <-chan time.Time
	for range f.nodes {
		select {
		case r := <-replies:
			answers[r.index] = cmp.Or(r.answer, new(placerv1.GetClusterResponse))
			if enough == nil && status.Code(r.err) != codes.Unavailable {
				// A slow first answer means a slow network or machine, so the others get longer too.
				enough = time.After(stragglerWait + time.Since(began))
			}
		case <-enough:
			return answers
		}
	}
	return answers
}
