package peerpb

import "google.golang.org/protobuf/proto"

// These methods are for package line, which cannot import this package: the client
// links it, and users' programs must not get these messages in their protobuf registry.

// Attachments returns the fields that have objects' bytes.
func (m *WriteRequest) Attachments() (fields []*[]byte) {
	for _, c := range m.GetCopies() {
		fields = append(fields, &c.Data)
	}
	return fields
}

// Attachments returns the fields that have objects' bytes.
func (m *ReadResponse) Attachments() (fields []*[]byte) {
	for _, p := range m.GetPieces() {
		fields = append(fields, &p.Data)
	}
	return fields
}

// ShallowCopy returns a copy with fields of its own, for the same bytes.
func (m *WriteRequest) ShallowCopy() proto.Message {
	own := &WriteRequest{Identity: m.GetIdentity(), Namespace: m.GetNamespace()}
	for _, c := range m.GetCopies() {
		own.Copies = append(own.Copies, &SmallCopy{Info: c.GetInfo(), Data: c.GetData(), Crc32C: c.GetCrc32C()})
	}
	return own
}
