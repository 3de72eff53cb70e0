package line

import (
	"google.golang.org/protobuf/proto"

	v1 "github.com/placer/placer/proto/placer/v1"
)

// slots returns a message's fields that have objects' bytes. Those travel as
// parcels, after the message, so that neither side copies them.
//
// A server takes its parcels back for reuse once it has answered. So a handler
// must not keep a request's, and an answer's must be the handler's to give away.
func slots(message proto.Message) []*[]byte {
	switch m := message.(type) {
	case *v1.PutObjectsRequest:
		return each(m.GetBlobs(), func(b *v1.Blob) *[]byte { return &b.Data })
	case *v1.GetObjectsResponse:
		return each(m.GetResults(), func(r *v1.GetResult) *[]byte { return &r.Data })
	case interface{ Slots() []*[]byte }:
		return m.Slots()
	default:
		return nil
	}
}

func each[Item any](items []*Item, slot func(*Item) *[]byte) []*[]byte {
	all := make([]*[]byte, len(items))
	for i, item := range items {
		if all[i] = new([]byte); item != nil {
			all[i] = slot(item)
		}
	}
	return all
}

// borrow returns a request whose parcels may be taken out. Its caller's may be in use elsewhere.
func borrow(request proto.Message) proto.Message {
	switch m := request.(type) {
	case *v1.PutObjectsRequest:
		own := &v1.PutObjectsRequest{Namespace: m.GetNamespace(), BeforeFence: m.GetBeforeFence()}
		for _, b := range m.GetBlobs() {
			own.Blobs = append(own.Blobs, &v1.Blob{Key: b.GetKey(), Data: b.GetData()})
		}
		return own
	case interface{ Borrow() proto.Message }:
		return m.Borrow()
	default:
		return request
	}
}
