package record

import (
	"encoding/binary"
	"fmt"
	"math"
	"unsafe"

	"github.com/placer/placer/internal/varint"
	"github.com/placer/placer/placement"
)

// The bits of a record's flags, and of a task's. docs/formats.md has the layout.
const (
	stateMask   = 0b11
	hasEpoch    = 1 << 2
	hasChecksum = 1 << 3
	hasTasks    = 1 << 4
	recordFlags = 1<<5 - 1

	opMask     = 0b11
	taskIssued = 1 << 2
	taskWhole  = 1 << 3
	taskFlags  = 1<<4 - 1
)

// Encoded is one record, as logs and tables hold it. Its bytes must never
// change, since decoded keys share them.
type Encoded []byte

// Append appends r's encoding to dst. A deleted record that owes no drop is
// encoded as Absent.
func Append(dst []byte, r *Record) []byte {
	start := len(dst)
	dst = append(dst, 0) // the length, which nearly always takes one byte
	key := r.Key.Binary()
	dst = append(binary.AppendUvarint(dst, uint64(len(key))), key...)
	dst = appendFields(dst, r)

	length := len(dst) - start - 1
	if length < 0x80 {
		dst[start] = byte(length)
		return dst
	}
	prefix := binary.AppendUvarint(nil, uint64(length))
	dst = append(dst, prefix[1:]...)
	copy(dst[start+len(prefix):], dst[start+1:start+1+length])
	copy(dst[start:], prefix)
	return dst
}

func appendFields(dst []byte, r *Record) []byte {
	if !r.Live() && len(r.Tasks) == 0 {
		return append(dst, byte(Absent))
	}
	dst = append(dst, byte(r.State)|bit(r.Epoch != 0, hasEpoch)|bit(len(r.Checksum) > 0, hasChecksum)|bit(len(r.Tasks) > 0, hasTasks))
	dst = binary.AppendUvarint(dst, r.Size)
	dst = binary.AppendUvarint(dst, uint64(r.Generation))
	dst = binary.AppendUvarint(dst, uint64(len(r.Holders)))
	for _, id := range r.Holders {
		dst = binary.AppendUvarint(dst, uint64(id))
	}
	if r.State == Pending {
		dst = binary.AppendUvarint(dst, r.ReservedAt)
	}
	if r.Epoch != 0 {
		dst = binary.AppendUvarint(dst, r.Epoch)
	}
	if len(r.Checksum) > 0 {
		dst = append(binary.AppendUvarint(dst, uint64(len(r.Checksum))), r.Checksum...)
	}
	if len(r.Tasks) > 0 {
		dst = binary.AppendUvarint(dst, uint64(len(r.Tasks)))
	}
	for _, t := range r.Tasks {
		dst = append(dst, byte(t.Op)|bit(t.Issued, taskIssued)|bit(t.Whole, taskWhole))
		for _, v := range [...]uint64{uint64(t.Node), uint64(t.Position), t.Size, uint64(t.Replaces)} {
			dst = binary.AppendUvarint(dst, v)
		}
	}
	return dst
}

func bit(set bool, value byte) byte {
	if set {
		return value
	}
	return 0
}

// Cut splits the first record off a run of them. It checks only the length.
func Cut(run []byte) (first Encoded, rest []byte, err error) {
	r := varint.NewReader(run)
	r.Bytes()
	if err := r.Err(); err != nil {
		return nil, nil, err
	}
	n := len(run) - len(r.Rest())
	return Encoded(run[:n:n]), r.Rest(), nil
}

// split returns the binary key and a reader at the flags.
func (e Encoded) split() (key string, fields varint.Reader) {
	fields = varint.NewReader(e)
	fields.Uint64()
	raw := fields.Bytes()
	return unsafe.String(unsafe.SliceData(raw), len(raw)), fields
}

// BinaryKey returns the key's binary form without checking it.
func (e Encoded) BinaryKey() string {
	key, _ := e.split()
	return key
}

// Peek returns what most scans filter on, for less than the cost of Decode.
func (e Encoded) Peek() (state State, tasks bool) {
	_, fields := e.split()
	flags := fields.Uint64()
	return State(flags & stateMask), flags&hasTasks != 0
}

// Decode fills r, reusing its slices. r.Key and r.Checksum share e's memory.
func (e Encoded) Decode(r *Record) error {
	binaryKey, in := e.split()
	key, err := placement.KeyFromBinary(binaryKey)
	if err != nil {
		return err
	}
	flags := in.Uint64()
	*r = Record{Key: key, State: State(flags & stateMask), Holders: r.Holders[:0], Tasks: r.Tasks[:0]}
	if r.State != Absent {
		decodeFields(&in, flags, r)
	}
	if in.Err() != nil || len(in.Rest()) > 0 || flags&^recordFlags != 0 {
		return fmt.Errorf("the record of %q: %w", key, varint.ErrMalformed)
	}
	return nil
}

// MustDecode is Decode for a record from a table, which was checked on its way in.
func (e Encoded) MustDecode(r *Record) {
	if err := e.Decode(r); err != nil {
		panic("record: a table holds a damaged record: " + err.Error())
	}
}

func decodeFields(in *varint.Reader, flags uint64, r *Record) {
	r.Size, r.Generation = in.Uint64(), Position(in.Uint64())
	for range in.Count() {
		r.Holders = append(r.Holders, decodeNode(in))
	}
	if r.State == Pending {
		r.ReservedAt = in.Uint64()
	}
	if flags&hasEpoch != 0 {
		r.Epoch = in.Uint64()
	}
	if flags&hasChecksum != 0 {
		r.Checksum = in.Bytes()
	}
	if flags&hasTasks == 0 {
		return
	}
	for range in.Count() {
		bits := in.Uint64()
		t := Task{
			Op: Op(bits & opMask), Issued: bits&taskIssued != 0, Whole: bits&taskWhole != 0,
			Node: decodeNode(in), Position: Position(in.Uint64()), Size: in.Uint64(), Replaces: decodeNode(in),
		}
		if bits&^taskFlags != 0 || t.Op != Copy && t.Op != Drop {
			in.Fail()
		}
		r.Tasks = append(r.Tasks, t)
	}
}

// decodeNode refuses IDs that no map can have, since tallies are indexed by ID.
func decodeNode(in *varint.Reader) placement.NodeID {
	id := in.Uint64()
	if id > math.MaxUint16 {
		in.Fail()
	}
	return placement.NodeID(id)
}
