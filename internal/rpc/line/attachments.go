package line

import (
	"google.golang.org/protobuf/proto"

	v1 "github.com/placer/placer/proto/placer/v1"
)

// attachmentsOf returns a message's fields that hold objects' bytes. Those
// travel after the message, as attachments, so that neither side copies them.
//
// A server reuses the attachments' memory once it has answered. So a handler must
// not keep the bytes of a request, nor any that it has put in an answer.
func attachmentsOf(message proto.Message) []*[]byte {
	switch m := message.(type) {
	case *v1.PutObjectsRequest:
		return dataFields(m.GetBlobs(), func(b *v1.Blob) *[]byte { return &b.Data })
	case *v1.GetObjectsResponse:
		return dataFields(m.GetResults(), func(r *v1.GetResult) *[]byte { return &r.Data })
	case interface{ Attachments() []*[]byte }:
		return m.Attachments()
	default:
		return nil
	}
}

func dataFields[Item any](items []*Item, field func(*Item) *[]byte) []*[]byte {
	all := make([]*[]byte, len(items))
	for i, item := range items {
		all[i] = new([]byte)
		if item != nil {
			all[i] = field(item)
		}
	}
	return all
}

// shallowCopy returns a request whose attachments can be taken out without changing the caller's.
func shallowCopy(request proto.Message) proto.Message {
	switch m := request.(type) {
	case *v1.PutObjectsRequest:
		own := &v1.PutObjectsRequest{Namespace: m.GetNamespace(), BeforeFence: m.GetBeforeFence()}
		for _, b := range m.GetBlobs() {
			own.Blobs = append(own.Blobs, &v1.Blob{Key: b.GetKey(), Data: b.GetData()})
		}
		return own
	case interface{ ShallowCopy() proto.Message }:
		return m.ShallowCopy()
	default:
		return request
	}
}
