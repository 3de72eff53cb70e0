package limit

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	v1 "github.com/placer/placer/proto/placer/v1"
)

func FuzzNoKeyGoesUnweighed(f *testing.F) {
	data, err := proto.Marshal(&v1.BatchRequest{Call: &v1.BatchRequest_Locate{Locate: &v1.LocateRequest{Keys: []string{"a", "", "c"}}}})
	if err != nil {
		f.Fatal(err)
	}
	f.Add(data)
	f.Add(append(data, data...)) // protobuf merges the two
	f.Add(data[:len(data)-1])
	f.Fuzz(func(t *testing.T, data []byte) {
		request := new(v1.BatchRequest)
		weight, err := weigh(request, data)
		if err != nil || proto.Unmarshal(data, request) != nil {
			return
		}
		keys := len(request.GetLocate().GetKeys()) + len(request.GetPlace().GetObjects()) + len(request.GetDelete().GetKeys())
		if weight < int64(len(data)+keys*keyWeight) {
			t.Fatalf("%d keys in %d bytes weigh %d", keys, len(data), weight)
		}
	})
}

func TestPackedKeysWeighAsMuchAsListedOnes(t *testing.T) {
	place := &v1.PlaceRequest{Packed: bytes.Repeat([]byte("\x01k\x00"), 1000)}
	for _, request := range []proto.Message{
		place, &v1.ReserveRequest{Packed: place.Packed}, &v1.LocateRequest{Packed: place.Packed}, &v1.BatchRequest{Call: &v1.BatchRequest_Place{Place: place}},
	} {
		encoded, err := proto.Marshal(request)
		if err != nil {
			t.Fatal(err)
		}
		if weight, err := weigh(request, encoded); err != nil || weight < 1000*keyWeight || weight > 1100*keyWeight {
			t.Errorf("%T weighs %d, %v", request, weight, err)
		}
	}
}
