package limit

import (
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/placer/placer/internal/rpc"
	v1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// maxFields allows a generation beside each key, and a few options.
	maxFields = 2*rpc.MaxKeys + 16
	// packedField is the number of the field "packed". No other call of a Batch has bytes there.
	packedField = 3
	// keyWeight stands for what a node builds for each key, however short.
	keyWeight = 256

	// GetObjects answers with up to this much for a key, and in all.
	objectWeight, answerWeight = 1 << 20, 3 << 20
)

// weigh estimates the memory that serving a request takes, from its encoded form. It
// refuses one of very many tiny items, which would take forty times its size to decode.
func weigh(request any, encoded []byte) (int64, error) {
	_, nested := request.(*v1.BatchRequest)
	_, packs := request.(interface{ GetPacked() []byte })
	fields := countFields(encoded, nested, packs)
	if fields > maxFields {
		return 0, rpc.Invalid("a call takes at most %d keys", rpc.MaxKeys)
	}
	weight := int64(len(encoded)) + keyWeight*fields
	if _, reads := request.(*v1.GetObjectsRequest); reads {
		weight += min(objectWeight*fields, answerWeight)
	}
	return weight, nil
}

// countFields counts a message's fields, and with nested also the fields inside those. With
// packs, each packed key counts as a field. It stops at what is malformed, as decoding will.
func countFields(message []byte, nested, packs bool) (fields int64) {
	for len(message) > 0 && fields <= maxFields {
		number, kind, length := protowire.ConsumeField(message)
		if length < 0 {
			break
		}
		fields++
		if kind == protowire.BytesType && (nested || packs && number == packedField) {
			_, _, tag := protowire.ConsumeTag(message)
			inner, _ := protowire.ConsumeBytes(message[tag:])
			if nested {
				fields += countFields(inner, false, true)
			} else {
				fields += int64(rpc.CountPacked(inner))
			}
		}
		message = message[length:]
	}
	return fields
}
