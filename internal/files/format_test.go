package files

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/placer/placer/internal/format"
)

var create = flag.Bool("create-fixtures", false, "write the fixtures that are missing")

func randomBytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it cannot fail
	return data
}

func scanned(t testing.TB, r io.Reader) (f *File, chunks []chunk) {
	t.Helper()
	f = &File{Name: "a/b", Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), sequence: 7}
	err := scan(r, f, func(b batch) error {
		chunks = append(chunks, b.chunks...)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return f, chunks
}

// fixture checks that this release still writes what the first one did.
func fixture(t *testing.T, name string, written []byte) []byte {
	t.Helper()
	path := filepath.Join("testdata", name)
	stored, err := os.ReadFile(path)
	if *create && errors.Is(err, os.ErrNotExist) {
		stored, err = written, os.WriteFile(path, written, 0o644)
	}
	if err != nil || !bytes.Equal(stored, written) {
		t.Fatalf("%s differs from what is written now (%v):\n%q", path, err, written)
	}
	return stored
}

func TestVersion1IsFixed(t *testing.T) {
	// Reads of any length must give the same cuts.
	f, chunks := scanned(t, iotest.HalfReader(bytes.NewReader(append(randomBytes(1, 1<<20), bytes.Repeat([]byte{1}, 600<<10)...))))
	var listing []byte
	var refs []ref
	for _, p := range chunks {
		listing, refs = fmt.Appendln(listing, p.key(), p.size), append(refs, p.ref)
	}
	fixture(t, "chunks-v1.txt", listing)

	manifest, err := f.encode()
	if err != nil {
		t.Fatal(err)
	}
	if read, err := decodeManifest(f.Name, fixture(t, "manifest-v1.json", manifest)); err != nil || !reflect.DeepEqual(read, f) {
		t.Errorf("the manifest reads as %+v, %v; want %+v", read, err, f)
	}
	if read, err := decodePage(fixture(t, "page-v1.bin", chunks[len(chunks)-1].data)); err != nil || uint64(len(read)) != f.Chunks || read[0] != refs[0] {
		t.Errorf("the page reads as %v, %v", read, err)
	}
	pin, err := encodePin(f.Name, f.Time, refs)
	if err != nil {
		t.Fatal(err)
	}
	if at, read, err := decodePin("k", fixture(t, "pin-v1.json", pin)); err != nil || !at.Equal(f.Time) || !slices.Equal(read, refs) {
		t.Errorf("the pin reads as %v, %v, %v", at, read, err)
	}
	if got := []string{slotKey("a/b", 0), slotKey("a/b", 1), pins{id: "X"}.key(12)}; !slices.Equal(got, []string{".file/0/a/b", ".file/1/a/b", ".put/X/12"}) {
		t.Errorf("the keys are %q", got)
	}
	if !polynomial.Irreducible() {
		t.Error("the polynomial is reducible")
	}
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	newer := []byte(`{"format":2,"size":"reshaped"}`)
	_, manifestErr := decodeManifest("a", newer)
	_, _, pinErr := decodePin("k", newer)
	_, pageErr := decodePage([]byte{2})
	for _, err := range []error{manifestErr, pinErr, pageErr} {
		if !errors.Is(err, format.ErrNewer) || !strings.Contains(err.Error(), "version 2") {
			t.Errorf("got %v", err)
		}
	}
}

func TestATruncatedInputIsNoFile(t *testing.T) {
	r := io.MultiReader(bytes.NewReader(randomBytes(1, 1000)), iotest.ErrReader(io.ErrUnexpectedEOF))
	if err := scan(r, new(File), func(batch) error { return nil }); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("got %v", err)
	}
}

func TestTheIndexHoldsAnyNumberOfChunks(t *testing.T) {
	kinds := map[string]func(i int) ref{
		"random":           func(i int) ref { return refTo(fmt.Append(nil, i)) },
		"always ending":    func(int) ref { return ref{size: 1} },
		"never ending one": func(int) ref { return ref{sum: [32]byte{1}, size: 1} },
	}
	for kind, chunk := range kinds {
		for _, n := range []int{0, 1, 2, minPageRefs, minPageRefs + 1, maxPageRefs, maxPageRefs + 1, 200_000} {
			pages := map[ref][]byte{}
			x := indexer{store: func(r ref, page []byte) { pages[r] = page }}
			for i := range n {
				x.add(0, chunk(i))
			}
			next := 0
			var check func(refs []ref, depth int)
			check = func(refs []ref, depth int) {
				for _, r := range refs {
					if depth > 0 {
						children, err := decodePage(pages[r])
						if err != nil || len(children) > maxPageRefs {
							t.Fatalf("%s, %d: a page has %d references: %v", kind, n, len(children), err)
						}
						check(children, depth-1)
					} else if next++; r != chunk(next-1) {
						t.Fatalf("%s, %d: chunk %d is wrong", kind, n, next-1)
					}
				}
			}
			root, depth := x.finish()
			if check(root, depth); next != n || len(root) != min(n, 1) || depth > 4 {
				t.Errorf("%s: %d of %d chunks under %d roots at depth %d", kind, next, n, len(root), depth)
			}
		}
	}
}

func FuzzFormats(f *testing.F) {
	for _, name := range []string{"manifest-v1.json", "page-v1.bin", "pin-v1.json"} {
		data, err := os.ReadFile(filepath.Join("testdata", name))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Add([]byte{0})
	f.Fuzz(func(t *testing.T, data []byte) {
		file, manifestErr := decodeManifest("a/b", data)
		refs, pageErr := decodePage(data)
		_, _, pinErr := decodePin("k", data)
		for _, err := range []error{manifestErr, pageErr, pinErr} {
			if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, format.ErrNewer) {
				t.Fatalf("an error of no kind: %v", err)
			}
		}
		if pageErr == nil && !bytes.Equal(encodePage(refs), data) {
			t.Fatal("the page does not survive")
		}
		if manifestErr != nil {
			return
		}
		// A time at the edge of year 9999 may be read but not written.
		if again, err := file.encode(); err == nil {
			if read, err := decodeManifest("a/b", again); err != nil || !reflect.DeepEqual(read, file) {
				t.Fatalf("%+v reads back as %+v, %v", file, read, err)
			}
		}
	})
}
