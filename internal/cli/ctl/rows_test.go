package ctl

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/placement"
)

func anyText() *rapid.Generator[string] {
	return rapid.OneOf(
		rapid.String(),
		rapid.StringMatching(`[ -~]{0,12}`),
		rapid.StringMatching(`[0-9a-f]{28,42}[ ,"a]?`),
		rapid.SampledFrom([]string{"-", "key", "Size", "total", "sep=;", "{", "MB", "<&>", "\u2028", "\x7f", "日本語"}),
		rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }))
}

func TestJSONRowsEqualEncodingJSON(t *testing.T) {
	type row struct {
		Key   string   `json:"key"`
		Size  uint64   `json:"size"`
		Nodes []string `json:"nodes"`
	}
	rapid.Check(t, func(t *rapid.T) {
		var got, want bytes.Buffer
		r := &rows{to: &got, columns: []string{"key", "size", "nodes"}, json: true, humanSizes: true}
		for range 5 {
			v := row{anyText().Draw(t, "key"), rapid.Uint64().Draw(t, "size"), neverNull(rapid.SliceOfN(anyText(), 0, 3).Draw(t, "nodes"))}
			r.key(v.Key)
			r.size(v.Size)
			r.names(v.Nodes)
			r.end()
			if err := writeJSON(&want, v); err != nil {
				t.Fatal(err)
			}
		}
		if err := r.flush(); err != nil || got.String() != want.String() {
			t.Fatalf("got %q, %v; want %q", &got, err, &want)
		}
	})
}

func TestKeyListsReadRowsBack(t *testing.T) {
	validKeys := anyText().Filter(func(text string) bool { _, err := placement.ParseKey(text); return err == nil })
	rapid.Check(t, func(t *rapid.T) {
		var printed bytes.Buffer
		r := &rows{to: &printed, columns: recordColumns, json: rapid.Bool().Draw(t, "json")}
		var records []client.Record
		for range 5 {
			nodes := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "node-2", "7", "rack 1"}), 1, 3).Draw(t, "nodes")
			record := client.Record{
				Namespace: "my space", Key: validKeys.Draw(t, "key"), Size: rapid.Uint64Max(placement.MaxSize).Draw(t, "size"),
				State: client.StateStored, Nodes: nodes, Addrs: make([]string, len(nodes)),
			}
			if rapid.Bool().Draw(t, "urls") {
				key, _ := placement.ParseKey(record.Key)
				for range nodes {
					store := rapid.SampledFrom([]string{"", "http://a:80/", "file:///my disk,1/", "s3://b/p/"}).Draw(t, "store")
					record.URLs = append(record.URLs, storepath.URL(store, storepath.Default, "n", key))
				}
			}
			records = append(records, record)
			printRecord(r, &record)
			if err := r.flush(); err != nil {
				t.Fatal(err)
			}
		}
		list := keylist.NewReader(strings.NewReader(printed.String()), keylist.Size|keylist.Nodes)
		for _, want := range records {
			got, err := list.Next()
			if err != nil || got.Key != want.Key || got.Size != want.Size || got.Namespace != want.Namespace || !slices.Equal(got.Nodes, want.Nodes) {
				t.Fatalf("got %+v, %v; want %+v from\n%s", got, err, want, &printed)
			}
		}
		if _, err := list.Next(); !errors.Is(err, io.EOF) {
			t.Fatalf("after the last row: %v", err)
		}
	})
}

func TestURLsReplaceAddressesOnlyInATable(t *testing.T) {
	record := &client.Record{
		Namespace: "n", Key: "k", State: client.StateStored,
		Nodes: []string{"a", "b", "c"}, Addrs: []string{"a:1", "b:1", ""}, URLs: []string{"http://a/n/k", "", ""},
	}
	for json, want := range map[bool]string{false: `"http://a/n/k,b:1,-"`, true: `"addrs":["a:1","b:1",""],"urls":["http://a/n/k","",""]}`} {
		var got strings.Builder
		r := &rows{to: &got, columns: recordColumns, json: json}
		printRecord(r, record)
		if err := r.flush(); err != nil || !strings.HasSuffix(got.String(), want+"\n") {
			t.Errorf("got %v and\n%swant it to end with %s", err, &got, want)
		}
	}
}

func TestTableOnATerminal(t *testing.T) {
	var got strings.Builder
	r := &rows{to: &got, columns: recordColumns, humanSizes: true}
	printRecord(r, &client.Record{Namespace: "n", Key: "日本語", Size: 65536, State: client.StateStored, Nodes: []string{"a", "b"}, Addrs: []string{"", "b:1"}})
	printRecord(r, &client.Record{Namespace: "n", Key: "a b", State: client.StateMissing})
	want := `NAMESPACE  KEY     SIZE    STATE    NODES  ADDRS
n          日本語  64 KiB  stored   "a,b"  "-,b:1"
n          "a b"   -       missing  -      -
`
	if err := r.flush(); err != nil || got.String() != want {
		t.Errorf("got %v and\n%swant\n%s", err, &got, want)
	}
}
