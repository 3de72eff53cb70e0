package keylist

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/placer/placer/placement"
)

// awkwardKeys draws valid keys, most of them made of what means something in a list.
var awkwardKeys = rapid.Map(rapid.SliceOfN(rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{
	" ", "  ", `"`, ",", ";", "|", "-", "#", ":", ".", "/", "{", "}", "[", "]", `\`, "sep=", "KEY", "key", "name", "SIZE", "1", "KiB",
	"\ufeff", "\u00a0", "\ufffd", digest,
}), rapid.SampledFrom([]string{"KEY", "#", "-", " ", `"`})), 1, 4), func(parts []string) string { return strings.Join(parts, "") }).Filter(func(key string) bool {
	_, err := placement.ParseKey(key)
	return err == nil
})

func TestPrintedKeysReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keys := rapid.SliceOfN(awkwardKeys, 1, 8).Draw(t, "keys")
		for _, form := range [][2]string{
			{"KEY\n", "%s\n"},
			{"KEY  STATUS\n", "%s  deleted\n"},
			{"KEY  SIZE  STATUS  GENERATION  NODES  ADDRS\n", "%-20s  64 KiB  reserved  7  n1,n2  -\n"},
			{"NAMESPACE  KEY  SIZE  STATE  NODES  ADDRS\n", "name  %s  1  stored  n1  -\n"},
			{"key,size\n", "%s,1\n"},
			{"", "%s 1\n"},
			{"", `{"key":%s}` + "\n"},
		} {
			text := form[0]
			for _, key := range keys {
				cell := Quote(key)
				if form[1][0] == '{' {
					encoded, _ := json.Marshal(key)
					cell = string(encoded)
				}
				text += fmt.Sprintf(form[1], cell)
			}
			var need Columns
			if strings.Contains(form[0], "STAT") {
				need = Strict // placerctl's own tables must do for every command
			}
			got, err := readAll(strings.NewReader(text), need)
			if err != nil || len(got) != len(keys) {
				t.Fatalf("%q gives %q, %v", text, describe(got), err)
			}
			for i, entry := range got {
				if entry.Key != keys[i] {
					t.Fatalf("%q gives the key %q, want %q", text, entry.Key, keys[i])
				}
			}
		}
	})
}

func TestQuoteLeavesPlainCellsAlone(t *testing.T) {
	for cell, want := range map[string]string{"": "-", "-": `"-"`, digest: digest, "a/é.txt": "a/é.txt", `a "b"`: `"a ""b"""`, "key": `"key"`} {
		if got := Quote(cell); got != want {
			t.Errorf("Quote(%q) = %s, want %s", cell, got, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, text := range forms {
		f.Add(text, uint8(Size))
	}
	for _, c := range accepted {
		f.Add(c.text, uint8(c.need))
	}
	for _, c := range refused {
		f.Add(c.text[:min(len(c.text), 2000)], uint8(c.need))
	}
	f.Fuzz(func(t *testing.T, text string, columns uint8) {
		need := Columns(columns) & (Size | Generation | Nodes | Strict)
		entries, err := readAll(strings.NewReader(text), need)
		if err != nil && !errors.As(err, new(*LineError)) {
			t.Fatalf("%v is not a LineError", err)
		}
		line := 0
		for _, entry := range entries {
			if _, err := placement.ParseKey(entry.Key); err != nil || entry.Size > placement.MaxSize || entry.Line <= line {
				t.Fatalf("bad entry %+v after line %d: %v", entry, line, err)
			}
			line = entry.Line
			if utf8.ValidString(text) && !strings.ContainsAny(text, "\x00\\") && !strings.Contains(entry.Key, `"`) && !strings.Contains(text, entry.Key) {
				t.Fatalf("the key %q is not in the text", entry.Key)
			}
		}
		slow, slowErr := readAll(iotest.OneByteReader(strings.NewReader(text)), need)
		if err == nil && (slowErr != nil || describe(slow) != describe(entries)) {
			t.Fatalf("whole: %q; a byte at a time: %q, %v", describe(entries), describe(slow), slowErr)
		}
	})
}
