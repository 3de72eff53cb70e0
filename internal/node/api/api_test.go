//go:build unix

package api_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/api"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/test/testcluster"
	v1 "github.com/placer/placer/proto/placer/v1"
)

// services are one node's, in a cluster of two with two replicas. The tests call
// them directly, so no interceptor and no client has checked a request first.
type services struct {
	placer    api.Placer
	objects   api.Objects
	rebalance api.Rebalance
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func TestServices(t *testing.T) {
	backend := testcluster.Start(t, 2, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "2"}}).Nodes[0].Backend()
	s := services{api.Placer{Backend: backend}, api.Objects{Backend: backend}, api.Rebalance{Backend: backend}}
	t.Run("bad requests are refused", s.testBadRequests)
	t.Run("packed keys and rows get the same answers", s.testPackedKeys)
	t.Run("a delete spares later lives and used keys", s.testDelete)
	t.Run("GetObjects answers what fits", s.testGetObjects)
	t.Run("status sums the records", s.testStatus)
	t.Run("a node with copies is not removed", s.testRemoveNode)
}

func (s services) testBadRequests(t *testing.T) {
	ctx := t.Context()
	locate := func(in *v1.LocateRequest) error { return errorOf(s.placer.Locate(ctx, in)) }
	for want, err := range map[string]error{
		`namespace "a/b"`:            locate(&v1.LocateRequest{Namespace: "a/b"}),
		`key 2 of the call, "b\n"`:   locate(&v1.LocateRequest{Keys: []string{"a", "b\n"}}),
		"key 2 of the call:":         locate(&v1.LocateRequest{Packed: []byte("\x01a\x00\x05b")}),
		"packed or in a list":        locate(&v1.LocateRequest{Keys: []string{"a"}, Packed: []byte("\x01a\x00")}),
		"16384 keys, not 16385":      locate(&v1.LocateRequest{Keys: slices.Repeat([]string{"a"}, rpc.MaxKeys+1)}),
		"16384 keys, not 16386":      locate(&v1.LocateRequest{Packed: bytes.Repeat([]byte("\x01a\x00"), rpc.MaxKeys+2)}),
		"over the limit of 256 TiB":  errorOf(s.placer.Reserve(ctx, &v1.ReserveRequest{Objects: []*v1.Object{{Key: "a", Size: 1 << 60}}})),
		"one for each key":           errorOf(s.placer.Delete(ctx, &v1.DeleteRequest{Keys: []string{"a", "b"}, Generations: []uint64{1}})),
		"epoch 9 has not begun":      errorOf(s.placer.Delete(ctx, &v1.DeleteRequest{Keys: []string{"a"}, UnusedSince: 9})),
		"comes without a node":       errorOf(s.placer.Import(ctx, &v1.ImportRequest{Holdings: []*v1.Holding{{Key: "a"}}})),
		`there is no node "nobody"`:  errorOf(s.rebalance.ReportLost(ctx, &v1.ReportLostRequest{Node: "nobody"})),
		`a node "node1" already`:     errorOf(s.rebalance.Forecast(ctx, &v1.ForecastRequest{Add: []*v1.NewNode{{Name: "node1"}}})),
		"32 bytes long, not 3":       errorOf(s.objects.HaveObjects(ctx, &v1.HaveObjectsRequest{Objects: []*v1.Fingerprint{{Key: "a", Sha256: []byte("abc")}}})),
		"objects of up to 1 MiB":     errorOf(s.objects.PutObjects(ctx, &v1.PutObjectsRequest{Blobs: []*v1.Blob{{Key: "a", Data: make([]byte, 1<<20+1)}}})),
		"fixed when the cluster was": errorOf(s.placer.SetConfig(ctx, &v1.SetConfigRequest{Name: "partitions", Value: "8"})),
	} {
		if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an invalid argument with %q", err, want)
		}
	}
}

func (s services) testPackedKeys(t *testing.T) {
	ctx, digest := t.Context(), strings.Repeat("Ab", 32)
	must(s.placer.Place(ctx, &v1.PlaceRequest{Namespace: "packed", Objects: []*v1.Object{{Key: "stored", Size: 7}}}))
	must(s.placer.Reserve(ctx, &v1.ReserveRequest{Namespace: "packed", Packed: must(rpc.AppendPacked(nil, digest, 9))}))
	keys := []string{"stored", "missing", digest}
	var packed []byte
	for _, key := range keys {
		packed = must(rpc.AppendPacked(packed, key, 0))
	}
	rows := must(s.placer.Locate(ctx, &v1.LocateRequest{Namespace: "packed", Keys: keys})).GetRecords()
	columns := must(s.placer.Locate(ctx, &v1.LocateRequest{Namespace: "packed", Packed: packed})).GetColumns()
	start := uint32(0)
	for i, want := range []string{"stored STATE_STORED 7 2", "missing STATE_MISSING 0 0", strings.ToLower(digest) + " STATE_PENDING 9 2"} {
		row := rows[i]
		if got := fmt.Sprint(row.GetKey(), " ", row.GetState(), row.GetSize(), len(row.GetNodes())); got != want {
			t.Errorf("got the row %q, want %q", got, want)
		}
		var holders []string
		for _, index := range columns.Holders[start:columns.HolderEnds[i]] {
			holders = append(holders, columns.Nodes[index])
		}
		start = columns.HolderEnds[i]
		if v1.State(columns.Outcomes[i]) != row.GetState() || columns.Sizes[i] != row.GetSize() ||
			columns.Generations[i] != row.GetGeneration() || !slices.Equal(holders, row.GetNodes()) {
			t.Errorf("the columns %v differ from the row %v", columns, row)
		}
	}
}

func (s services) testDelete(t *testing.T) {
	const namespace = "deleted"
	ctx := t.Context()
	place := func(key string) uint64 {
		return must(s.placer.Place(ctx, &v1.PlaceRequest{Namespace: namespace, Objects: []*v1.Object{{Key: key}}})).GetPlacements()[0].GetGeneration()
	}
	expect := func(in *v1.DeleteRequest, want ...v1.Status) {
		t.Helper()
		in.Namespace, in.NoDrop = namespace, true
		var got []v1.Status
		for _, result := range must(s.placer.Delete(ctx, in)).GetResults() {
			got = append(got, result.GetStatus())
		}
		if !slices.Equal(got, want) {
			t.Errorf("%v gave %v, want %v", in, got, want)
		}
	}
	firstLife := &v1.DeleteRequest{Keys: []string{"k"}, Generations: []uint64{place("k")}}
	expect(firstLife, v1.Status_STATUS_DELETED)
	place("k")
	expect(firstLife, v1.Status_STATUS_STALE)

	place("unused")
	epoch := must(s.placer.BeginCollection(ctx, &v1.BeginCollectionRequest{Namespace: namespace})).GetEpoch()
	place("k")
	expect(&v1.DeleteRequest{Keys: []string{"k", "unused", "never"}, UnusedSince: epoch}, v1.Status_STATUS_USED, v1.Status_STATUS_DELETED, v1.Status_STATUS_MISSING)
}

func (s services) testGetObjects(t *testing.T) {
	ctx, data := t.Context(), bytes.Repeat([]byte("x"), 1<<20)
	must(s.objects.PutObjects(ctx, &v1.PutObjectsRequest{Namespace: "managed", Blobs: []*v1.Blob{{Key: "k", Data: data}}}))
	results := must(s.objects.GetObjects(ctx, &v1.GetObjectsRequest{Namespace: "managed", Keys: []string{"missing", "k", "k", "k"}})).GetResults()
	// A third MiB would not fit in 3 MiB beside the keys.
	if len(results) != 3 || results[0].GetInfo() != nil {
		t.Fatalf("got %d results, and first %v", len(results), results[0])
	}
	if got := results[2]; !bytes.Equal(got.GetData(), data) || [sha256.Size]byte(got.GetInfo().GetSha256()) != sha256.Sum256(data) {
		t.Errorf("got %d bytes, with %v", len(got.GetData()), got.GetInfo())
	}
	if _, err := s.objects.StatObject(ctx, &v1.StatObjectRequest{Namespace: "managed", Key: "missing"}); status.Code(err) != codes.NotFound {
		t.Errorf("a missing object gave %v", err)
	}
}

func (s services) status(ctx context.Context) *v1.GetStatusResponse {
	return must(s.placer.GetStatus(ctx, new(v1.GetStatusRequest)))
}

func (s services) testStatus(t *testing.T) {
	ctx := t.Context()
	before := s.status(ctx)
	must(s.placer.Place(ctx, &v1.PlaceRequest{Namespace: "status", Objects: []*v1.Object{{Key: "a", Size: 100}, {Key: "b", Size: 20}}}))
	must(s.placer.Reserve(ctx, &v1.ReserveRequest{Namespace: "status", Objects: []*v1.Object{{Key: "c", Size: 3}}}))
	must(s.placer.Delete(ctx, &v1.DeleteRequest{Namespace: "status", Keys: []string{"b"}}))
	after := s.status(ctx)
	got := []uint64{
		after.Objects - before.Objects, after.Bytes - before.Bytes, after.Pending - before.Pending, after.Drops - before.Drops,
		after.Nodes[1].Bytes - before.Nodes[1].Bytes,
	}
	if want := []uint64{2, 103, 1, 2, 103}; !slices.Equal(got, want) || after.Nodes[1].GetName() != "node2" {
		t.Errorf("the objects, bytes, pending objects, drops and node2's bytes rose by %v, want %v", got, want)
	}
}

func (s services) testRemoveNode(t *testing.T) {
	ctx := t.Context()
	must(s.placer.Place(ctx, &v1.PlaceRequest{Namespace: "held", Objects: []*v1.Object{{Key: "k", Size: 1}}}))
	_, err := s.rebalance.RemoveNode(ctx, &v1.RemoveNodeRequest{Name: "node2"})
	if status.Code(err) != codes.Aborted || !strings.Contains(err.Error(), "node node2 still has") {
		t.Errorf("got %v", err)
	}
	if state := s.status(ctx).Nodes[1].GetState(); state != "active" {
		t.Errorf("after the refusal the node is %s", state)
	}
}
