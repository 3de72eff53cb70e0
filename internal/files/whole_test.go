package files

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
)

// putHollow publishes a version whose chunks are not stored, as an abandoned put of an earlier release could.
func (b bench) putHollow(name string, data []byte) {
	b.Helper()
	f := &File{Name: name}
	must(0, scan(bytes.NewReader(data), f, func(batch) error { return nil }))(b)
	must(b.publish(b.Context(), f, must(b.client.Fence(b.Context(), b.namespace))(b)))(b)
}

// A collection abandons a first put before any of its calls, and the put dies once it has published.
func testAbandonedFirstPut(b bench) {
	data, abandoned := randomBytes(1, smallFile), 0
	for at, reached := 0, true; reached; at++ {
		reached = false
		_, err := b.hooked(func(call int) (err error) {
			if call == at {
				reached = true
				_, err = b.Collect(b.Context(), CollectOptions{})
			}
			if p, _ := b.readSlots(b.Context(), "f"); p[p.current()] != nil {
				return status.Error(codes.Aborted, "the process is dead")
			}
			return err
		}).Put(b.Context(), "f", bytes.NewReader(data), nil)
		if !errors.Is(err, errAbandoned) {
			b.want("f", data)
			b.removeAll("f")
			continue
		}
		abandoned++
		if _, err := b.read("f"); !errors.Is(err, ErrNotFound) {
			b.Fatalf("after a collection before call %d, the file gives %v", at, err)
		}
		b.removeAll()
	}
	if abandoned == 0 {
		b.Fatal("no put was ever abandoned")
	}
}

// A put that saw its pins publishes at any point of the collection that abandons it.
func testPublishDuringAbandoning(b bench) {
	data, published := []byte("one chunk"), 0
	for _, confirmAt := range []int{3, 4, 5, 6} { // around the three calls that abandon it
		for at, reached := confirmAt, true; reached; at++ {
			reached = false
			f, u := &File{Name: "f"}, &upload{Store: b.Store, name: "f", pins: newPins()}
			must(0, u.run(b.Context(), bytes.NewReader(data), f))(b)
			var fence uint64
			var putErr error
			must(b.hooked(func(call int) error {
				if call == confirmAt {
					fence, putErr = b.confirm(b.Context(), f, &u.pins)
				}
				if call == at && putErr == nil {
					reached = true
					_, putErr = b.publish(b.Context(), f, fence)
				}
				return nil
			}).Collect(b.Context(), CollectOptions{}))(b)
			if reached && putErr == nil {
				published++
				b.want("f", data)
				b.removeAll("f")
			} else if putErr != nil && !errors.Is(putErr, errFenced) {
				b.Fatal(putErr)
			}
			b.removeAll()
		}
	}
	if published == 0 {
		b.Fatal("no put was ever published")
	}
}

func testHollowVersion(b bench) {
	before, after := []byte("acknowledged"), randomBytes(1, smallFile)
	b.put("f", before)
	b.putHollow("f", after)
	b.want("f", before)
	for entry, err := range b.List(b.Context(), "") {
		if must(entry, err)(b).File.Checksum != sha256.Sum256(before) {
			b.Errorf("the listing has %+v", entry.File)
		}
	}
	b.collect(0)
	if b.want("f", before); len(b.keys()) != 2 {
		b.Errorf("one manifest and one chunk should be left, not %q", b.keys())
	}

	// The next put needs a free slot, and may die before it fills it.
	b.putHollow("f", []byte("a file without an index page"))
	must(b.dropShadowed(b.Context(), "f", client.Reservation{}))(b)
	b.want("f", before)
	b.removeAll("f")
}

// Where both versions lack a chunk, the directory has lost records, and the acknowledged one must not go.
func testBothVersionsLackAChunk(b bench) {
	older := b.put("f", []byte("acknowledged"))
	b.putHollow("f", []byte("abandoned"))
	must(b.client.Delete(b.Context(), b.namespace, []string{older.root[0].key()}, client.DeleteOptions{FileChunks: true}))(b)
	if must(b.newerIsIncomplete(b.Context(), must(b.readSlots(b.Context(), "f"))(b)))(b) {
		b.Error("the newer version gave way to one that is no better")
	}
}

func testCheck(b bench) {
	drop := func(r ref) {
		must(b.client.Delete(b.Context(), b.namespace, []string{r.key()}, client.DeleteOptions{FileChunks: true}))(b)
	}
	b.put("empty", nil)
	b.put("whole", randomBytes(1, smallFile))
	drop(b.put("no page", randomBytes(2, smallFile)).root[0])
	drop(must(b.readPage(b.Context(), b.put("no chunk", randomBytes(3, smallFile)).root[0]))(b)[1])
	must(b.client.PutBatch(b.Context(), b.namespace, []client.Blob{{Key: slotKey("no manifest", 0), Data: []byte("{")}}))(b)
	for _, deep := range []bool{false, true} {
		files, harms := 0, map[string]error{}
		must(0, b.Check(b.Context(), "", deep, func(name string, problem error) error {
			if files++; problem != nil {
				harms[name] = problem
			}
			return nil
		}))(b)
		if files != 5 || !slices.Equal(slices.Sorted(maps.Keys(harms)), []string{"no chunk", "no manifest", "no page"}) {
			b.Errorf("deep is %t, and %d files gave %v", deep, files, harms)
		}
	}

	replaced := b.put("replaced", []byte("old")).File
	b.put("replaced", []byte("new"))
	drop(replaced.root[0])
	must(0, b.checkFile(b.Context(), replaced, false))(b)
}
