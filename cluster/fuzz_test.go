package cluster

import (
	"bytes"
	"os"
	"testing"
)

func FuzzMap(f *testing.F) {
	fixture, err := os.ReadFile("testdata/v1/map.json")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(fixture)
	f.Add([]byte(`{"format":2}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		stored, err := decodeMap("the map", data)
		if err != nil {
			return
		}
		once, err := encodeMap(stored.Map, stored.Nonce)
		must(t, err)
		again, err := decodeMap("the map", once)
		must(t, err)
		if twice, err := encodeMap(again.Map, again.Nonce); err != nil || !bytes.Equal(once, twice) {
			t.Fatalf("%s reads back as %s, %v", once, twice, err)
		}
	})
}
