package etcdlog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

func FuzzSegment(f *testing.F) {
	key, err := placement.ParseKey("k")
	if err != nil {
		f.Fatal(err)
	}
	l := Open(nil, testPrefix, 3)
	one := record.Append(nil, &record.Record{Key: key, State: record.Stored, Size: 5, Generation: 1, Holders: []placement.NodeID{1}})
	body := AppendSection(AppendSection(nil, "a", one), "b", slices.Concat(one, one))
	for _, value := range []string{l.seal(kindSegment, body, 1, 2), l.seal(kindSegment, body[:len(body)-1], 1, 2), l.seal(kindHead, nil, 1, 2)} {
		f.Add([]byte(value[:len(value)-crc32.Size]))
	}
	f.Fuzz(func(t *testing.T, sealed []byte) {
		// A right checksum lets the rest be reached.
		value := binary.LittleEndian.AppendUint32(bytes.Clone(sealed), crc32.Checksum(sealed, castagnoli))
		var first, second uint64
		body, err := l.unseal([]byte("key"), value, kindSegment, &first, &second)
		if err != nil {
			if !errors.Is(err, ErrDamaged) && !errors.Is(err, format.ErrNewer) {
				t.Fatalf("an error of no kind: %v", err)
			}
			return
		}
		rewrite := func(body []byte) (written []byte, err error) {
			err = EachRecord(body, func(namespace placement.Namespace, e record.Encoded) error {
				written = AppendSection(written, namespace, e)
				return nil
			})
			return written, err
		}
		once, _ := rewrite(body) // what came before an error must be whole too
		if twice, err := rewrite(once); err != nil || !bytes.Equal(once, twice) {
			t.Fatalf("%x reads back as %x, %v", once, twice, err)
		}
		value[len(value)/2] ^= 1
		if _, err := l.unseal([]byte("key"), value, kindSegment); !errors.Is(err, ErrDamaged) {
			t.Fatalf("with a bit flipped: %v", err)
		}
	})
}
