package api

import (
	"slices"
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestURLsLineUpWithNodes(t *testing.T) {
	n := &namer{view: &cluster.View{Map: &cluster.Map{Members: make([]cluster.Member, 3)}}}
	for i, store := range []cluster.Store{{}, {URL: "http://b/", Path: "{namespace}/{key}"}, {URL: "s3://c/", Path: "{key:0:2}/{key}"}} {
		m := &n.view.Members[i]
		m.ID, m.Name, m.Store = placement.NodeID(i+1), string(rune('a'+i)), store
	}
	for _, test := range []struct {
		key      string
		holders  []placement.NodeID
		checksum []byte
		want     map[string]string
	}{
		{key: "k 1", holders: []placement.NodeID{1, 2, 9, 3}, want: map[string]string{"b": "http://b/n/k%201", "c": "s3://c/k%20/k%201"}},
		{key: "k", holders: []placement.NodeID{2, 3}, want: map[string]string{"b": "http://b/n/k"}},
		{key: "a//b", holders: []placement.NodeID{2, 3}},
		{key: "no store", holders: []placement.NodeID{1}},
		{key: "managed", holders: []placement.NodeID{2, 3}, checksum: make([]byte, 32)},
	} {
		key, err := placement.ParseKey(test.key)
		if err != nil {
			t.Fatal(err)
		}
		var got placerv1.Record
		n.fill(&got, "n", key, directory.Result{Holders: test.holders, Checksum: test.checksum})
		var want []string
		for i := 0; test.want != nil && i < len(got.GetNodes()); i++ {
			want = append(want, test.want[got.GetNodes()[i]])
		}
		if !slices.Equal(got.GetUrls(), want) {
			t.Errorf("%s: got %q for %q, want %q", test.key, got.GetUrls(), got.GetNodes(), want)
		}
	}
}

func TestColumnsListStoresOnlyIfThereIsOne(t *testing.T) {
	c := new(placerv1.Columns)
	if addNode(c, new(cluster.Member)); c.StoreUrls != nil || c.StorePaths != nil {
		t.Errorf("without a store: got %v", c)
	}
	addNode(c, &cluster.Member{Store: cluster.Store{URL: "http://b/", Path: "{key}"}})
	addNode(c, new(cluster.Member))
	if !slices.Equal(c.GetStoreUrls(), []string{"", "http://b/", ""}) || !slices.Equal(c.GetStorePaths(), []string{"", "{key}", ""}) {
		t.Errorf("with one store: got %v", c)
	}
}
