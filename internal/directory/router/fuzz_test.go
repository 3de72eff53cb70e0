package router

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

func addMessage(f *testing.F, m proto.Message) {
	data, err := proto.Marshal(m)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(data)
}

func FuzzRequest(f *testing.F) {
	key, err := placement.ParseKey("photo")
	if err != nil {
		f.Fatal(err)
	}
	items := []directory.Item{{Key: key, Size: 5, Nodes: []placement.NodeID{1, 2}}, {Key: key, Generation: 7, Checksum: make([]byte, 32)}}
	for _, managed := range []bool{false, true} {
		wire := encodeRequest(&directory.Request{Verb: directory.Reserve, Namespace: "a", Items: items, Managed: managed}, directory.Indexes(2))
		addMessage(f, wire)
		wire.KeyLengths[1]++
		addMessage(f, wire)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		wire := new(peerpb.ApplyRequest)
		if proto.Unmarshal(data, wire) != nil {
			return
		}
		request, err := decodeRequest(wire)
		if err != nil {
			return
		}
		places := directory.Indexes(len(wire.GetKeyLengths()))
		once := encodeRequest(request, places)
		if again, err := decodeRequest(once); err != nil || !proto.Equal(encodeRequest(again, places), once) {
			t.Fatalf("%+v reads back as %+v, %v", request, again, err)
		}
	})
}

func FuzzResults(f *testing.F) {
	wire := encodeResults([]directory.Result{
		{Status: directory.Placed, Size: 5, Generation: 7, Holders: []placement.NodeID{1, 2}, Checksum: make([]byte, 32)},
		{Status: directory.Full, Reason: "no room"},
	}, 3)
	addMessage(f, wire)
	wire.NodeCounts[1]++
	addMessage(f, wire)
	f.Fuzz(func(t *testing.T, data []byte) {
		wire := new(peerpb.ApplyResponse)
		if proto.Unmarshal(data, wire) != nil {
			return
		}
		n := len(wire.GetStatuses())
		results, again := make([]directory.Result, n), make([]directory.Result, n)
		if decodeResults(wire, directory.Indexes(n), results) != nil {
			return
		}
		once := encodeResults(results, 0)
		if err := decodeResults(once, directory.Indexes(n), again); err != nil || !proto.Equal(encodeResults(again, 0), once) {
			t.Fatalf("%+v reads back as %+v, %v", results, again, err)
		}
	})
}
