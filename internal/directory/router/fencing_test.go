package router_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// brokenLink stands at a node's address. It keeps the placements that it is sent, and answers as a lost connection does.
type brokenLink struct {
	peerpb.UnimplementedPeerServer
	kept chan func(peerpb.PeerClient) (*peerpb.ApplyResponse, error)
}

func (l brokenLink) Apply(ctx context.Context, request *peerpb.ApplyRequest) (*peerpb.ApplyResponse, error) {
	if directory.Verb(request.GetVerb()) != directory.Place {
		return nil, status.Error(codes.FailedPrecondition, "ask another")
	}
	late := metadata.AppendToOutgoingContext(context.WithoutCancel(ctx), router.ClusterHeader, metadata.ValueFromIncomingContext(ctx, router.ClusterHeader)[0])
	l.kept <- func(to peerpb.PeerClient) (*peerpb.ApplyResponse, error) { return to.Apply(late, request) }
	return nil, status.Error(codes.Unavailable, "connection reset")
}

func TestAShareThatReachesItsHomeLateCannotUndoADelete(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	link, standIn := brokenLink{kept: make(chan func(peerpb.PeerClient) (*peerpb.ApplyResponse, error), 8)}, grpc.NewServer()
	peerpb.RegisterPeerServer(standIn, link)
	go func() { _ = standIn.Serve(listener) }() // it ends with the test
	t.Cleanup(standIn.Stop)
	ctx, cluster := t.Context(), testcluster.Start(t, 1, node.Config{})
	cluster.Join(node.Config{Advertise: listener.Addr().String()})
	first := cluster.Nodes[0].Backend()
	testcluster.Eventually(t, func() error {
		for _, p := range first.Router.All() {
			if first.Router.HomeOf(p) != first.Home.Self {
				return nil
			}
		}
		return errors.New("the second node is no home yet")
	})

	// A caller without a fencing token of its own, as in any language.
	conn, err := grpc.NewClient(cluster.Addrs()[0], router.DialOptions()...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	request, keys := new(placerv1.PlaceRequest), []string{}
	for i := range 200 {
		keys, request.Objects = append(keys, fmt.Sprint(i)), append(request.Objects, &placerv1.Object{Key: fmt.Sprint(i)})
	}
	response, err := placerv1.NewPlacerServiceClient(conn).Place(ctx, request)
	if err != nil || slices.ContainsFunc(response.GetPlacements(), func(p *placerv1.Placement) bool { return p.GetStatus() != placerv1.Status_STATUS_PLACED }) {
		t.Fatalf("got %v, %v", response, err)
	}
	c := cluster.Client(cluster.Addrs()[0])
	// A delete is passed on to another node only once the link takes no connections.
	standIn.Stop()
	testcluster.Eventually(t, func() error {
		_, err := c.Delete(ctx, "", keys, client.DeleteOptions{NoDrop: true})
		return err
	})

	// Any node serves any partition, so the first will do for the one that woke.
	late, err := (<-link.kept)(peerpb.NewPeerClient(conn))
	if err != nil || len(late.GetStatuses()) == 0 {
		t.Fatalf("the late share gave %v, %v", late, err)
	}
	records, err := c.Locate(ctx, "", keys)
	if i := slices.IndexFunc(records, func(r client.Record) bool { return r.State != client.StateMissing }); err != nil || i >= 0 {
		t.Errorf("deleted key %d is back, or %v", i, err)
	}
}
