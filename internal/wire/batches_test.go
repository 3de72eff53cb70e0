package wire

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	v1 "github.com/placer/placer/proto/placer/v1"
)

func usualBatches(n int) []proto.Message {
	var objects []*v1.Object
	var reservations []*v1.Reservation
	var results []*v1.KeyStatus
	var keys []string
	for i := range uint64(n) {
		key := strings.Repeat("é", int(i%70)) + fmt.Sprint(i)
		keys, objects = append(keys, key), append(objects, &v1.Object{Key: key, Size: i << 20})
		reservations = append(reservations, &v1.Reservation{Key: key, Generation: i})
		results = append(results, &v1.KeyStatus{Key: key, Status: v1.Status(i % 9), Reason: "why"})
	}
	return []proto.Message{
		&v1.PlaceRequest{Namespace: "n", Objects: objects}, &v1.ReserveRequest{Objects: objects},
		&v1.CommitRequest{Namespace: "n", Reservations: reservations}, &v1.CommitResponse{Results: results},
		&v1.LocateRequest{Namespace: "n", Keys: keys},
	}
}

func encode(t testing.TB, m proto.Message) []byte {
	t.Helper()
	data, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestUsualBatchesTakeTheShortWay(t *testing.T) {
	for _, n := range []int{0, 1, 1000} {
		for _, want := range usualBatches(n) {
			data, got := encode(t, want), want.ProtoReflect().New().Interface()
			taken := readBatch(data, got)
			if clear(data); !taken || !proto.Equal(got, want) {
				t.Errorf("%T of %d: taken is %t, and equal is %t", want, n, taken, proto.Equal(got, want))
			}
		}
	}
}

func FuzzBatchesReadAsProtobufReadsThem(f *testing.F) {
	kinds := usualBatches(3)
	for _, m := range append(usualBatches(3), &v1.PlaceRequest{Packed: []byte("\x01k\x00")}) {
		data := encode(f, m)
		f.Add(data)
		f.Add(data[:len(data)-1])
		f.Add(append(data, data...))
	}
	f.Add([]byte("\x0a\x01\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, kind := range kinds {
			want, got := kind.ProtoReflect().New().Interface(), kind.ProtoReflect().New().Interface()
			wantErr, err := proto.Unmarshal(data, want), codec{}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(data)}, got)
			if (err == nil) != (wantErr == nil) || err == nil && !proto.Equal(got, want) {
				t.Errorf("%T: got %v, %v; want %v, %v", kind, got, err, want, wantErr)
			}
		}
	})
}
