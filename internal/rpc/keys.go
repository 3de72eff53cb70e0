package rpc

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"unsafe"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/placement"
)

// MaxKeys is the most keys in one call.
const MaxKeys = 16384

// InvalidKey refuses a call because of the key at an index in it.
func InvalidKey(index int, key string, why error) error {
	return Invalid("key %d of the call, %.80q: %v", index+1, key, why)
}

// CheckSize refuses a size that no object can have.
func CheckSize(size uint64) error {
	if size > placement.MaxSize {
		return fmt.Errorf("the size %d is over the limit of 256 TiB", size)
	}
	return nil
}

// Echo returns a key as answers show it: a digest in lower case, and any other
// as it is. It allocates nothing for a key that is in that form already.
func Echo(text string) string {
	const lower = 0x2020202020202020 // a bit that digits and lower-case letters have
	if len(text)%8 != 0 {
		return text
	}
	for rest := text; len(rest) > 0; rest = rest[8:] {
		if binary.LittleEndian.Uint64([]byte(rest[:8]))&lower == lower {
			continue
		}
		if key, err := placement.ParseKey(text); err == nil {
			return key.String()
		}
		break
	}
	return text
}

// AppendPacked appends a key and its size in the form of a request's packed
// keys, which placer.proto describes. It fails unless both are valid.
func AppendPacked(packed []byte, key string, size uint64) ([]byte, error) {
	start := len(packed)
	packed, err := placement.AppendBinary(append(packed, 0), key) // the length nearly always takes one byte
	if length := len(packed) - start - 1; length < 0x80 {
		packed[start] = byte(length)
	} else {
		packed = slices.Replace(packed, start, start+1, binary.AppendUvarint(nil, uint64(length))...)
	}
	return binary.AppendUvarint(packed, size), cmp.Or(err, CheckSize(size))
}

// CountPacked returns how many keys are packed. One that is cut short counts too.
func CountPacked(packed []byte) (keys int) {
	for in := varint.NewReader(packed); len(in.Rest()) > 0; keys++ {
		in.Bytes()
		in.Uint64()
	}
	return keys
}

// Unpack calls visit for each key, up to the first that is not valid. The keys
// share packed's memory, which must never change.
func Unpack(packed []byte, visit func(key placement.Key, size uint64)) error {
	for in := varint.NewReader(packed); len(in.Rest()) > 0; {
		raw, size := in.Bytes(), in.Uint64()
		key, err := placement.KeyFromBinary(unsafe.String(unsafe.SliceData(raw), len(raw)))
		if err = cmp.Or(in.Err(), err, CheckSize(size)); err != nil {
			return err
		}
		visit(key, size)
	}
	return nil
}
