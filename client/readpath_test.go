package client_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
)

// reading is the state of a test of Read, on a key of its own that node1 and node2 hold.
type reading struct {
	*testing.T
	client *client.Client
	asked  []string
}

func (r *reading) must(_ any, err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *reading) delete() {
	r.must(r.client.Delete(r.Context(), "", []string{r.Name()}, client.DeleteOptions{NoDrop: true}))
}

func (r *reading) storeOn(nodes ...string) {
	r.must(r.client.Import(r.Context(), "", []client.Holding{{Key: r.Name(), Size: 5, Nodes: nodes}}, client.ImportOptions{}))
}

// read notes the nodes that are asked. answer gets the number of the call, from 1.
func (r *reading) read(ctx context.Context, namespace string, answer func(call int) error) (client.Record, error) {
	return r.client.Read(ctx, namespace, r.Name(), func(_ context.Context, d client.Download) error {
		if d.Key != r.Name() || d.Size != 5 || d.Generation == 0 || d.URL != "" {
			r.Errorf("asked for %+v", d)
		}
		r.asked = append(r.asked, d.Node)
		return answer(len(r.asked))
	})
}

func TestRead(t *testing.T) {
	c, _ := startStores(t)
	for name, test := range map[string]func(*reading){
		"holders are tried in order":      testReadInOrder,
		"every failure is named":          testReadNamesFailures,
		"a move is followed":              testReadFollowsAMove,
		"endless moves are not":           testReadIsBounded,
		"a cancel ends it":                testReadCancelled,
		"an unreadable key calls no node": testReadRefusals,
	} {
		t.Run(name, func(t *testing.T) {
			r := &reading{T: t, client: c}
			r.storeOn("node1", "node2")
			test(r)
		})
	}
}

func testReadInOrder(r *reading) {
	for succeeds := 1; succeeds <= 2; succeeds++ {
		r.asked = nil
		record, err := r.read(r.Context(), "", func(call int) error {
			if call < succeeds {
				return errRefused
			}
			return nil
		})
		if err != nil || len(record.Nodes) != 2 || !slices.Equal(r.asked, record.Nodes[:succeeds]) {
			r.Errorf("got %+v, %v after asking %v", record, err, r.asked)
		}
	}
}

func testReadNamesFailures(r *reading) {
	_, err := r.read(r.Context(), "", func(int) error { return errRefused })
	if !errors.Is(err, client.ErrUnavailable) || !errors.Is(err, errRefused) || len(r.asked) != 2 ||
		!strings.HasSuffix(err.Error(), "node node1: connection refused\nreading from node node2: connection refused") {
		r.Errorf("got %v after asking %v", err, r.asked)
	}
}

func testReadFollowsAMove(r *reading) {
	record, err := r.read(r.Context(), "", func(call int) error {
		if call == 1 {
			r.storeOn("node3")
		}
		if call <= 2 {
			return errRefused
		}
		return nil
	})
	if err != nil || !slices.Contains(record.Nodes, "node3") || !slices.Equal(r.asked[2:], []string{"node3"}) {
		r.Errorf("got %+v, %v after asking %v", record, err, r.asked)
	}
}

func testReadIsBounded(r *reading) {
	_, err := r.read(r.Context(), "", func(call int) error {
		r.delete()
		r.storeOn(fmt.Sprint("node", 3+call%2))
		return errRefused
	})
	if !errors.Is(err, client.ErrUnavailable) || len(r.asked) != 2+3 {
		r.Errorf("got %v after asking %v", err, r.asked)
	}
}

func testReadCancelled(r *reading) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	_, err := r.read(ctx, "", func(int) error {
		cancel()
		return errRefused
	})
	if !errors.Is(err, context.Canceled) || !errors.Is(err, errRefused) || len(r.asked) != 1 {
		r.Errorf("got %v after asking %v", err, r.asked)
	}
}

func testReadRefusals(r *reading) {
	ctx, key := r.Context(), r.Name()
	r.must(r.client.Reserve(ctx, "pending", []client.Object{{Key: key, Size: 5}}))
	r.must(r.client.Put(ctx, "managed", key, strings.NewReader("bytes"), client.PutOptions{}))
	r.must(r.client.ReportLost(ctx, "", "node1", []string{key}))
	r.must(r.client.ReportLost(ctx, "", "node2", []string{key}))
	for namespace, want := range map[string]error{
		"missing": client.ErrNotFound, "pending": client.ErrNotFound, "managed": client.ErrInvalid, "default": client.ErrUnavailable,
	} {
		_, err := r.read(ctx, namespace, func(int) error { return nil })
		if !errors.Is(err, want) || len(r.asked) > 0 || (status.Code(err) == codes.DataLoss) != (namespace == "default") {
			r.Errorf("in %s: got %v after asking %v", namespace, err, r.asked)
		}
	}
}
