package peerpb

import "google.golang.org/protobuf/proto"

// These methods are for package line. Users' programs link that, and must not get this package's names registered.

// Slots returns the fields that have objects' bytes.
func (m *WriteRequest) Slots() (slots []*[]byte) {
	for _, c := range m.GetCopies() {
		slots = append(slots, &c.Data)
	}
	return slots
}

// Slots returns the fields that have objects' bytes.
func (m *ReadResponse) Slots() (slots []*[]byte) {
	for _, p := range m.GetPieces() {
		slots = append(slots, &p.Data)
	}
	return slots
}

// Borrow returns a copy with slots of its own, for the same bytes.
func (m *WriteRequest) Borrow() proto.Message {
	own := &WriteRequest{Identity: m.GetIdentity(), Namespace: m.GetNamespace()}
	for _, c := range m.GetCopies() {
		own.Copies = append(own.Copies, &SmallCopy{Info: c.GetInfo(), Data: c.GetData(), Crc32C: c.GetCrc32C()})
	}
	return own
}
