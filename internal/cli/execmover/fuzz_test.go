package execmover

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/placer/placer/client"
)

func FuzzAnswers(f *testing.F) {
	for _, output := range []string{
		`{"id":1,"result":"ok"}` + "\n" + `{"id":"2","result":"source_missing"}`,
		`{"id":1,"result":"ok"}` + "\r\n" + `{"id":1,"result":"retry","error":"disk"}` + "\n",
		`{"id":3,"result":"ok"}`, `{"id":1e0}`, "copying…\n\n", "null",
	} {
		f.Add([]byte(output), uint8(3))
	}
	f.Fuzz(func(t *testing.T, output []byte, step uint8) {
		read := func(pieceBytes int) []error {
			a := newAnswers([]client.Task{{Op: client.Copy}, {Op: client.Drop}})
			for piece := range slices.Chunk(output, pieceBytes) {
				if n, err := a.Write(piece); n != len(piece) || err != nil || len(a.line) > longestAnswer {
					t.Fatalf("it took %d of %d bytes and holds %d: %v", n, len(piece), len(a.line), err)
				}
			}
			a.endLine()
			return a.results(errors.New("silence"))
		}
		whole, inPieces := read(len(output)+1), read(int(step)+1)
		if fmt.Sprint(whole) != fmt.Sprint(inPieces) {
			t.Fatalf("read whole it says %v, and in pieces %v", whole, inPieces)
		}
		if whole[0] == nil && !bytes.Contains(output, []byte(`"ok"`)) && !bytes.Contains(output, []byte(`\u`)) {
			t.Fatal("a copy counts as done without an ok")
		}
	})
}
