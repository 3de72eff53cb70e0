package dedup

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
)

// putHollow has a collection abandon a put just before it publishes, and the put die just after.
func (b bench) putHollow(name string, data []byte) {
	b.Helper()
	for at := 0; !must(b.readSlots(b.Context(), name))(b).full(); at++ {
		_, err := b.hooked(func(call int) (err error) {
			if call == at {
				_, err = b.Collect(b.Context(), CollectOptions{})
			}
			if p, _ := b.readSlots(b.Context(), name); p.full() || call > at+2 {
				return status.Error(codes.Aborted, "the process is dead")
			}
			return err
		}).Put(b.Context(), name, bytes.NewReader(data), nil)
		if p := must(b.readSlots(b.Context(), name))(b); err == nil || p.full() && !must(b.hollow(b.Context(), p))(b) {
			b.Fatalf("a collection before call %d did not catch the put: %v", at, err)
		}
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
	must(b.client.Delete(b.Context(), b.namespace, []string{older.root[0].key()}, client.DeleteOptions{}))(b)
	if must(b.hollow(b.Context(), must(b.readSlots(b.Context(), "f"))(b)))(b) {
		b.Error("the newer version gave way to one that is no better")
	}
}

func testCheck(b bench) {
	drop := func(r ref) {
		must(b.client.Delete(b.Context(), b.namespace, []string{r.key()}, client.DeleteOptions{}))(b)
	}
	b.put("empty", nil)
	b.put("whole", randomBytes(1, smallFile))
	drop(b.put("no page", randomBytes(2, smallFile)).root[0])
	drop(must(b.readPage(b.Context(), b.put("no chunk", randomBytes(3, smallFile)).root[0]))(b)[1])
	must(b.client.PutBatch(b.Context(), b.namespace, []client.Blob{{Key: slotKey("no manifest", 0), Data: []byte("{")}}))(b)
	for _, deep := range []bool{false, true} {
		files, harms := 0, map[string]error{}
		must(0, b.Check(b.Context(), "", deep, func(name string, harm error) error {
			if files++; harm != nil {
				harms[name] = harm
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
