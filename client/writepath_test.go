package client_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// stores stands for a user's storage servers, of which some may be dead.
type stores struct {
	mu   sync.Mutex
	dead []string
	// has is each copy's generation, by node and key.
	has map[[2]string]uint64
}

var errRefused = errors.New("connection refused")

func (s *stores) upload(_ context.Context, u client.Upload) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Contains(s.dead, u.Node) {
		return errRefused
	}
	s.has[[2]string{u.Node, u.Key}] = u.Generation
	return nil
}

func startStores(t *testing.T, dead ...string) (*client.Client, *stores) {
	t.Parallel()
	c := testcluster.Start(t, 4, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "2"}})
	return c.Client(), &stores{dead: dead, has: map[[2]string]uint64{}}
}

func chunksNamed(prefix string, n int) (objects []client.Object) {
	for i := range n {
		objects = append(objects, client.Object{Key: fmt.Sprint(prefix, "/", i), Size: 100})
	}
	return objects
}

func TestWriteGoesAroundADeadStoreAndStatusNamesIt(t *testing.T) {
	c, s := startStores(t, "node2")
	batch := 0
	await.Until(t, func() error {
		batch++
		objects := chunksNamed(fmt.Sprint(batch), 20)
		written, err := c.Write(t.Context(), "", append(objects, objects[0]), s.upload)
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range written {
			uploaded := func(node string) bool { return s.has[[2]string{node, p.Key}] == p.Generation }
			if p.Status != client.Committed || len(p.Nodes) != 2 || !uploaded(p.Nodes[0]) || !uploaded(p.Nodes[1]) {
				t.Fatalf("%+v is not on two live stores", p)
			}
		}
		status, err := placerv1.NewPlacerServiceClient(c.Conn()).GetStatus(t.Context(), new(placerv1.GetStatusRequest))
		if err == nil && status.GetPending() > 0 {
			t.Fatalf("%d reservations were left", status.GetPending())
		}
		if warnings := strings.Join(status.GetWarnings(), "\n"); !strings.Contains(warnings, "node node2 is sick: writers report") {
			return fmt.Errorf("the warnings are %q (%w)", warnings, err)
		}
		return nil
	})

	again, err := c.Write(t.Context(), "", []client.Object{{Key: "1/0", Size: 100}, {Key: "1/1", Size: 7}}, func(context.Context, client.Upload) error {
		t.Error("a known key was uploaded")
		return nil
	})
	if err != nil || again[0].Status != client.Exists || again[1].Status != client.Conflict {
		t.Errorf("got %+v, %v", again, err)
	}
}

func TestWriteNamesTheCauseWhenEveryStoreFails(t *testing.T) {
	c, s := startStores(t, "node1", "node2", "node3", "node4")
	written, err := c.Write(t.Context(), "", chunksNamed("k", 3), s.upload)
	if !errors.Is(err, client.ErrUnavailable) || !errors.Is(err, errRefused) ||
		len(written) != 3 || slices.ContainsFunc(written, func(p client.Placement) bool { return p.Status != client.Refused }) {
		t.Errorf("got %+v, %v", written, err)
	}
	if _, err := c.ReserveAvoiding(t.Context(), "", chunksNamed("k", 1), []string{"node9"}); !errors.Is(err, client.ErrInvalid) {
		t.Errorf("an unknown node gave %v", err)
	}
}

func TestOneFailedUploadCostsNoNode(t *testing.T) {
	c, _ := startStores(t)
	var tries sync.Map
	written, err := c.Write(t.Context(), "", chunksNamed("k", 20), func(_ context.Context, u client.Upload) error {
		if _, tried := tries.LoadOrStore(u, true); !tried {
			return errRefused
		}
		return nil
	})
	if err != nil || slices.ContainsFunc(written, func(p client.Placement) bool { return len(p.Nodes) != 2 }) {
		t.Errorf("got %+v, %v", written, err)
	}
}

func TestAReservationLeavesADrainedNode(t *testing.T) {
	c, _ := startStores(t)
	objects := chunksNamed("k", 40)
	onNode2 := func(p client.Placement) bool { return slices.Contains(p.Nodes, "node2") }
	before, err := c.Reserve(t.Context(), "", objects)
	if err != nil || !slices.ContainsFunc(before, onNode2) {
		t.Fatalf("got %+v, %v", before, err)
	}
	if _, err := placerv1.NewRebalanceServiceClient(c.Conn()).UpdateNode(t.Context(), &placerv1.UpdateNodeRequest{Name: "node2", Draining: new(true)}); err != nil {
		t.Fatal(err)
	}
	after, err := c.Reserve(t.Context(), "", objects)
	if err != nil {
		t.Fatal(err)
	}
	for i, p := range after {
		if onNode2(p) || (p.Generation != before[i].Generation) != onNode2(before[i]) {
			t.Errorf("%+v became %+v", before[i], p)
		}
	}
}

func TestLocateSpreadsReadersOverImportedCopies(t *testing.T) {
	c, _ := startStores(t)
	pairs := [][]string{{"node1", "node2"}, {"node1", "node3"}, {"node1", "node4"}, {"node2", "node3"}, {"node2", "node4"}, {"node3", "node4"}}
	var holdings []client.Holding
	var keys []string
	for i, o := range chunksNamed("k", 4200) {
		holdings, keys = append(holdings, client.Holding{Key: o.Key, Size: o.Size, Nodes: pairs[i%len(pairs)]}), append(keys, o.Key)
	}
	if _, err := c.Import(t.Context(), "", holdings, client.ImportOptions{}); err != nil {
		t.Fatal(err)
	}
	records, err := c.Locate(t.Context(), "", keys)
	if err != nil {
		t.Fatal(err)
	}
	first := map[string]int{}
	for _, r := range records {
		first[r.Nodes[0]]++
	}
	for node, count := range first {
		if count < 950 || count > 1150 {
			t.Errorf("%s comes first for %d of %d keys", node, count, len(keys))
		}
	}
}
