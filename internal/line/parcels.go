package line

import (
	"reflect"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// carriers has the messages with objects' bytes, and the list whose items have
// them in a field "data". Those bytes travel as parcels, beside the message, so
// that neither side copies them.
//
// A server takes its parcels back for reuse once it has answered. So a handler
// must not keep a request's, and an answer's must be the handler's to give away.
var carriers = map[protoreflect.FullName]protoreflect.Name{
	"placer.v1.PutObjectsRequest":  "blobs",
	"placer.v1.GetObjectsResponse": "results",
	"placer.peer.v1.WriteRequest":  "copies",
	"placer.peer.v1.ReadResponse":  "pieces",
}

// carrier returns nil fields for a message that has no parcels.
func carrier(m protoreflect.Message) (list, data protoreflect.FieldDescriptor) {
	name, carries := carriers[m.Descriptor().FullName()]
	if !carries {
		return nil, nil
	}
	list = m.Descriptor().Fields().ByName(name)
	return list, list.Message().Fields().ByName("data")
}

// dataOf goes past protobuf's reflection, which would forget a buffer's capacity.
func dataOf(item protoreflect.Message) *[]byte {
	return reflect.ValueOf(item.Interface()).Elem().FieldByName("Data").Addr().Interface().(*[]byte)
}

// split returns a message without its parcels, and those. It changes nothing.
func split(message proto.Message) (proto.Message, [][]byte) {
	whole := message.ProtoReflect()
	list, data := carrier(whole)
	if list == nil {
		return message, nil
	}
	rest, items := without(whole, list), whole.Get(list).List()
	parcels, emptied := make([][]byte, items.Len()), rest.Mutable(list).List()
	for i := range parcels {
		item := items.Get(i).Message()
		parcels[i] = *dataOf(item)
		emptied.Append(protoreflect.ValueOfMessage(without(item, data)))
	}
	return rest.Interface(), parcels
}

// without returns a shallow copy that lacks one field.
func without(m protoreflect.Message, lacking protoreflect.FieldDescriptor) protoreflect.Message {
	rest := m.New()
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		if field != lacking {
			rest.Set(field, value)
		}
		return true
	})
	return rest
}

// slots is how many parcels a message takes.
func slots(message proto.Message) int {
	m := message.ProtoReflect()
	if list, _ := carrier(m); list != nil {
		return m.Get(list).List().Len()
	}
	return 0
}

// join is the inverse of split.
func join(message proto.Message, parcels [][]byte) {
	if len(parcels) == 0 {
		return
	}
	m := message.ProtoReflect()
	list, _ := carrier(m)
	items := m.Get(list).List()
	for i, parcel := range parcels {
		*dataOf(items.Get(i).Message()) = parcel
	}
}
