package wire

import (
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	v1 "github.com/placer/placer/proto/placer/v1"
)

// The tags of the fields that batches have: a field's number, and its type.
const (
	_, text1 = (iota + 1) << 3, (iota+1)<<3 | 2
	number2, text2
	_, text3
)

// readBatch decodes the messages that carry thousands of keys, with a few
// allocations for all, where protobuf makes several for each. It reports false
// for whatever it does not expect, which is then left to protobuf. So a new
// field makes it slower, and never wrong.
func readBatch(data []byte, message any) bool {
	r := &reader{rest: data}
	switch m := message.(type) {
	case *v1.PlaceRequest:
		*m = v1.PlaceRequest{}
		m.Objects = readAll(r, &m.Namespace, text2, (*reader).object)
	case *v1.ReserveRequest:
		*m = v1.ReserveRequest{}
		m.Objects = readAll(r, &m.Namespace, text2, (*reader).object)
	case *v1.CommitRequest:
		*m = v1.CommitRequest{}
		m.Reservations = readAll(r, &m.Namespace, text2, (*reader).reservation)
	case *v1.CommitResponse:
		*m = v1.CommitResponse{Results: readAll(r, nil, text1, (*reader).keyStatus)}
	case *v1.LocateRequest:
		*m = v1.LocateRequest{Keys: make([]string, 0, r.count(text2))}
		if r.at(text1) {
			m.Namespace = r.text()
		}
		for r.at(text2) {
			m.Keys = append(m.Keys, r.text())
		}
	default:
		return false
	}
	return !r.failed && len(r.rest) == 0
}

func readAll[T any](r *reader, namespace *string, tag byte, read func(*reader, *T)) []*T {
	if namespace != nil && r.at(text1) {
		*namespace = r.text()
	}
	block := make([]T, r.count(tag))
	all := make([]*T, len(block))
	for i := 0; i < len(block) && r.at(tag); i++ {
		body := r.bytes()
		after := r.rest
		r.rest, r.later, all[i] = body, len(after), &block[i]
		read(r, all[i])
		r.rest, r.later, r.failed = after, 0, r.failed || len(r.rest) > 0
	}
	return all
}

func (r *reader) object(o *v1.Object) { o.Key, o.Size = r.textAt(text1), r.numberAt(number2) }

func (r *reader) reservation(o *v1.Reservation) {
	o.Key, o.Generation = r.textAt(text1), r.numberAt(number2)
}

func (r *reader) keyStatus(s *v1.KeyStatus) {
	s.Key, s.Status, s.Reason = r.textAt(text1), v1.Status(r.numberAt(number2)), r.textAt(text3)
}

const (
	// Strings are cut from blocks, which are small so that keeping one keeps little else alive.
	textBlock = 8 << 10
	// mostItems bounds what a message of tiny items can make the reader allocate at once.
	mostItems = 1 << 14
)

// reader takes fields in the order of their numbers, as encoders write them.
type reader struct {
	rest []byte
	// later is how many bytes follow the item that is being read.
	later  int
	failed bool

	texts strings.Builder
}

// at steps over the next tag, if it is this one.
func (r *reader) at(tag byte) bool {
	if r.failed || len(r.rest) == 0 || r.rest[0] != tag {
		return false
	}
	r.rest = r.rest[1:]
	return true
}

func (r *reader) advance(n int) {
	if n < 0 {
		r.failed, n = true, len(r.rest)
	}
	r.rest = r.rest[n:]
}

func (r *reader) bytes() []byte {
	value, n := protowire.ConsumeBytes(r.rest)
	r.advance(n)
	return value
}

// count looks ahead for the fields with a tag, passing over a namespace.
func (r *reader) count(tag byte) (n int) {
	start := r.rest
	if tag != text1 && r.at(text1) {
		r.bytes()
	}
	for ; n < mostItems && r.at(tag); n++ {
		r.bytes()
	}
	r.rest = start
	return n
}

func (r *reader) numberAt(tag byte) uint64 {
	if !r.at(tag) {
		return 0
	}
	value, n := protowire.ConsumeVarint(r.rest)
	r.advance(n)
	return value
}

func (r *reader) textAt(tag byte) string {
	if !r.at(tag) {
		return ""
	}
	return r.text()
}

func (r *reader) text() string {
	text := r.bytes()
	r.failed = r.failed || !utf8.Valid(text)
	if r.texts.Cap()-r.texts.Len() < len(text) {
		r.texts = strings.Builder{}
		r.texts.Grow(len(text) + min(textBlock, len(r.rest)+r.later))
	}
	r.texts.Write(text)
	return r.texts.String()[r.texts.Len()-len(text):]
}
