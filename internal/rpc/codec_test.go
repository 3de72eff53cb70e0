package rpc

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

func TestMessagesOutliveTheirBuffers(t *testing.T) {
	sizes := []int{0, 1, 1021, 1022, 65532, 65533, 65536, 3 << 20, 40_000, 2000}
	received := make([]wrapperspb.BytesValue, len(sizes))
	for i, size := range sizes {
		encoded, err := codec{}.Marshal(wrapperspb.Bytes(bytes.Repeat([]byte{byte(i)}, size)))
		if err != nil {
			t.Fatal(err)
		}
		var frames mem.BufferSlice
		for frame := range slices.Chunk(encoded.Materialize(), 16<<10) {
			frames = append(frames, mem.SliceBuffer(frame))
		}
		encoded.Free()
		if err := (codec{}).Unmarshal(frames, &received[i]); err != nil {
			t.Fatal(err)
		}
	}
	for i, size := range sizes {
		if !bytes.Equal(received[i].GetValue(), bytes.Repeat([]byte{byte(i)}, size)) {
			t.Errorf("the message of %d bytes has changed", size)
		}
	}
}
