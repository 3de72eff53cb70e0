//go:build unix

package client_test

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/client"
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// storesInTheMap is a cluster with four copies of each object, whose map gives a store to all nodes but node1.
// Nothing is at those URLs, and nothing goes there.
type storesInTheMap struct {
	*client.Client
	addr string
}

const awkwardKey = `ab, "c"+%2F/é`

var awkwardURLs = map[string]string{
	"node2": "file:///two/default/ab%2C%20%22c%22%2B%252F/%C3%A9",
	"node3": "file:///three/default/ab%2C%20%22c%22%2B%252F/%C3%A9",
	"node4": "file:///four/default/ab/ab%2C%20%22c%22%2B%252F/%C3%A9",
}

func TestURLs(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 4, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "4"}})
	s := storesInTheMap{c.Client(), c.Addrs()[0]}
	if _, err := s.Put(t.Context(), "managed", "key", strings.NewReader("bytes"), client.PutOptions{}); err != nil {
		t.Fatal(err)
	}
	for _, n := range c.Nodes { // through each node, so that all have the new map
		_, err := n.Backend().Registry.Update(t.Context(), func(m *cluster.Map) error {
			m.Named("node2").Store = cluster.Store{URL: "file:///two/", Path: "{namespace}/{key}"}
			m.Named("node3").Store = cluster.Store{URL: "file:///three/", Path: "{namespace}/{key}"}
			m.Named("node4").Store = cluster.Store{URL: "file:///four/", Path: "{namespace}/{key:0:2}/{key}"}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Run("every answer has the same", s.testAnswers)
	t.Run("a managed object has none", s.testManaged)
	t.Run("placerctl reads its own back", s.testCommands)
	t.Run("long ones fit in a listing's pages", s.testLongURLs)
}

func (s storesInTheMap) testAnswers(t *testing.T) {
	ctx := t.Context()
	check := func(what string, nodes, urls []string) {
		t.Helper()
		if len(nodes) == 0 || !slices.EqualFunc(nodes, urls, func(node, url string) bool { return url == awkwardURLs[node] }) {
			t.Errorf("%s gave %q for %q", what, urls, nodes)
		}
	}
	written, err := s.Write(ctx, "", []client.Object{{Key: awkwardKey, Size: 1}}, func(_ context.Context, u client.Upload) error {
		check("an upload", []string{u.Node}, []string{u.URL})
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	check("Write", written[0].Nodes, written[0].URLs)

	rows, err := placerv1.NewPlacerServiceClient(s.Conn()).Reserve(ctx, &placerv1.ReserveRequest{Objects: []*placerv1.Object{{Key: awkwardKey, Size: 1}}})
	if err != nil {
		t.Fatal(err)
	}
	check("a row", rows.GetPlacements()[0].GetNodes(), rows.GetPlacements()[0].GetUrls())

	record, err := s.Read(ctx, "", awkwardKey, func(_ context.Context, d client.Download) error {
		if check("a download", []string{d.Node}, []string{d.URL}); d.URL == "" {
			return errRefused
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	check("Read", record.Nodes, record.URLs)
	if listed := s.list(t, "default"); !reflect.DeepEqual(listed, []client.Record{record}) {
		t.Errorf("located %+v, and listed %+v", record, listed)
	}
}

func (s storesInTheMap) list(t *testing.T, namespace string) (records []client.Record) {
	for r, err := range s.List(t.Context(), namespace, client.ListOptions{}) {
		if err != nil {
			t.Fatal(err)
		}
		records = append(records, r)
	}
	return records
}

func (s storesInTheMap) testManaged(t *testing.T) {
	located, err := s.Locate(t.Context(), "managed", []string{"key", "missing"})
	if err != nil {
		t.Fatal(err)
	}
	records := append(located, s.list(t, "managed")...)
	if len(records) != 3 || len(records[0].Nodes) < 2 || slices.ContainsFunc(records, func(r client.Record) bool { return r.URLs != nil }) {
		t.Errorf("got %+v", records)
	}
}

func (s storesInTheMap) testCommands(t *testing.T) {
	for _, format := range []string{"table", "json"} {
		run := func(stdin, want string, args ...string) string {
			t.Helper()
			var stdout, stderr strings.Builder
			args = append([]string{"--addr", s.addr, "--timeout=90s", "-n", format, "-o", format}, args...)
			if code := ctl.Main(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr); code != 0 || !strings.Contains(stdout.String(), want) {
				t.Fatalf("%q gave exit code %d, and no %q in:\n%s%s", args, code, want, &stdout, &stderr)
			}
			return stdout.String()
		}
		url := strings.Replace(awkwardURLs["node4"], "default", format, 1)
		run(run("", url, "reserve", awkwardKey, "5"), "committed", "commit", "-f", "-")
		run("", url, "explain", awkwardKey)
		run(run("", url, "ls"), "exists", "import", "-f", "-")
		run(run("", url, "locate", awkwardKey), "deleted", "delete", "--no-drop", "-f", "-")
	}
}

func (s storesInTheMap) testLongURLs(t *testing.T) {
	objects := make([]client.Object, 600)
	for i := range objects {
		objects[i].Key = fmt.Sprint(strings.Repeat(strings.Repeat("é", 120)+"/", 4), i)
	}
	if _, err := s.Place(t.Context(), "long", objects); err != nil {
		t.Fatal(err)
	}
	pages, err := placerv1.NewPlacerServiceClient(s.Conn()).List(t.Context(), &placerv1.ListRequest{Namespace: "long"})
	if err != nil {
		t.Fatal(err)
	}
	const defaultLimit = 4 << 20
	total := 0
	for listed := 0; listed < len(objects); {
		page, err := pages.Recv()
		if err != nil || proto.Size(page) > defaultLimit {
			t.Fatalf("after %d records: a page of %d bytes, %v", listed, proto.Size(page), err)
		}
		listed, total = listed+len(page.GetRecords()), total+proto.Size(page)
	}
	if total <= defaultLimit {
		t.Errorf("the whole listing has only %d bytes", total)
	}
}
