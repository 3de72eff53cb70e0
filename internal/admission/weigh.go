package admission

import (
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/placer/placer/internal/rpcerr"
	v1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// MaxKeys is the most keys in one call.
	MaxKeys = 16384
	// maxFields allows a generation beside each key, and a few options.
	maxFields = 2*MaxKeys + 16
	// keyWeight stands for what a node builds for each key, however short.
	keyWeight = 256

	// GetObjects answers with up to this much for a key, and in all.
	objectWeight, answerWeight = 1 << 20, 3 << 20
)

// weigh says what a request counts for, from its encoded form. It refuses one
// of very many tiny items, which would take forty times its size to decode.
func weigh(request any, encoded []byte) (int64, error) {
	_, nested := request.(*v1.BatchRequest)
	fields := countFields(encoded, nested)
	if fields > maxFields {
		return 0, rpcerr.Invalid("a call takes at most %d keys", MaxKeys)
	}
	weight := int64(len(encoded)) + keyWeight*fields
	if _, reads := request.(*v1.GetObjectsRequest); reads {
		weight += min(objectWeight*fields, answerWeight)
	}
	return weight, nil
}

// countFields counts a message's fields, and if nested theirs too. It stops at
// what is malformed, as decoding will.
func countFields(message []byte, nested bool) (fields int64) {
	for len(message) > 0 && fields <= maxFields {
		_, kind, length := protowire.ConsumeField(message)
		if length < 0 {
			break
		}
		if fields++; nested && kind == protowire.BytesType {
			_, _, tag := protowire.ConsumeTag(message)
			inner, _ := protowire.ConsumeBytes(message[tag:])
			fields += countFields(inner, false)
		}
		message = message[length:]
	}
	return fields
}
