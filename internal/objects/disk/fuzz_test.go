package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"testing"

	"github.com/placer/placer/internal/format"
)

func FuzzEntries(f *testing.F) {
	const base, salt = "testdata/format1/objects/00000001-aed26ffa94689aa9", 0xaed26ffa94689aa9
	for _, suffix := range []string{segmentSuffix, tableSuffix} {
		data, err := os.ReadFile(base + suffix)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data[:min(len(data), 4096)], false)
		f.Add(data[:min(len(data), 200)], true)
	}
	f.Fuzz(func(t *testing.T, data []byte, mendCRC bool) {
		data = bytes.Clone(data)
		// Or else no changed header would get past its checksum.
		if mendCRC && len(data) >= fixedBytes {
			if end := fixedBytes + int(data[6]) + int(binary.LittleEndian.Uint16(data[7:])); end+crcBytes <= len(data) {
				binary.LittleEndian.PutUint32(data[end:], place{salt, 0}.crc(data[:end]))
			}
		}
		_, _ = table(data).entries(salt) // it may refuse, but not panic
		found, err := scan(bytes.Clone(data), salt)
		if errors.Is(err, format.ErrNewer) {
			return
		}
		entries, tableErr := found.entries(salt)
		if err != nil || tableErr != nil {
			t.Fatalf("the scan gives %v, and its table %v", err, tableErr)
		}
		var end int64
		for _, e := range entries {
			if e.offset < end || !bytes.HasPrefix(data[e.offset:], e.append(nil, place{salt, e.offset})) {
				t.Fatalf("the segment does not have %+v", e)
			}
			if end = e.offset + e.entryBytes(); end > int64(len(data)) {
				t.Fatalf("%+v runs past the end", e)
			}
		}
	})
}
