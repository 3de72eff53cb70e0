package objects_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

const ns = "things"

func replicas(n int) node.Config {
	return node.Config{Partitions: 4, Settings: map[string]string{"replicas": fmt.Sprint(n), "drop-delay": "0s"}}
}

// content returns bytes that follow from the key alone.
func content(key string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(key))).Read(data) // it cannot fail
	return data
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// unseekable keeps the client from repeating a put.
func unseekable(data []byte) io.Reader { return struct{ io.Reader }{bytes.NewReader(data)} }

func read(t *testing.T, c *client.Client, key string, opts client.GetOptions) ([]byte, error) {
	r, err := c.Get(t.Context(), ns, key, opts)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(r)
	return data, errors.Join(err, r.Close())
}

// putSome stores n small objects and a large one.
func putSome(t *testing.T, c *client.Client, prefix string, n int) (blobs []client.Blob) {
	t.Helper()
	for i := range n + 1 {
		key, size := fmt.Sprint(prefix, i), 1000+100*i
		if i == n {
			size = 1<<20 + 100_000
		}
		blobs = append(blobs, client.Blob{Key: key, Data: content(key, size)})
	}
	results, err := c.PutBatch(t.Context(), ns, blobs)
	check(t, err)
	for _, r := range results {
		if r.Status != client.Committed {
			t.Fatalf("putting %s: %s", r.Key, r.Status)
		}
	}
	return blobs
}

func keysOf(blobs []client.Blob) (keys []string) {
	for _, b := range blobs {
		keys = append(keys, b.Key)
	}
	return keys
}

func wantAll(t *testing.T, c *client.Client, blobs []client.Blob) []client.GetResult {
	t.Helper()
	results, err := c.GetBatch(t.Context(), ns, keysOf(blobs))
	check(t, err)
	for i, r := range results {
		if !r.Found || !bytes.Equal(r.Data, blobs[i].Data) || r.Checksum != sha256.Sum256(r.Data) {
			t.Fatalf("%s: found %v, with %d bytes; want the %d that were put", blobs[i].Key, r.Found, len(r.Data), len(blobs[i].Data))
		}
	}
	return results
}

func TestObjects(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 3, replicas(2))
	writer, reader := cluster.Client(cluster.Addrs()[0]), cluster.Client(cluster.Addrs()[1])
	for name, test := range map[string]func(*testing.T, *client.Client, *client.Client){
		"sizes and ranges": testSizesAndRanges, "hits and conflicts": testHitsAndConflicts, "batches": testBatches,
		"bad streams": testBadStreams, "kinds of namespace": testKinds, "collection": testCollection, "races": testRaces,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, writer, reader)
		})
	}
}

func testSizesAndRanges(t *testing.T, writer, reader *client.Client) {
	for _, size := range []int{0, 1, 64 << 10, 1<<20 - 1, 1 << 20, 1<<20 + 1, 2 << 20} {
		for _, announced := range []bool{false, true} {
			key := fmt.Sprintf("../%d/%v", size, announced)
			data, opts := content(key, size), client.PutOptions{}
			if announced {
				opts = client.PutOptions{Size: uint64(size), Checksum: sha256.Sum256(data)}
			}
			result, err := writer.Put(t.Context(), ns, key, unseekable(data), opts)
			check(t, err)
			info := must(reader.Stat(t.Context(), ns, key))
			if result.Status != client.Committed || info != result.ObjectInfo || info.Size != uint64(size) || info.Checksum != sha256.Sum256(data) || info.Unconfirmed {
				t.Errorf("%s: put says %+v, and stat %+v", key, result, info)
			}
			for _, r := range [][2]int{{0, 0}, {size, 0}, {size / 3, size/2 + 1}, {size / 2, size + 9}} {
				want := data[r[0]:]
				if r[1] != 0 {
					want = want[:min(r[1], len(want))]
				}
				if got, err := read(t, reader, key, client.GetOptions{Offset: uint64(r[0]), Length: uint64(r[1])}); err != nil || !bytes.Equal(got, want) {
					t.Errorf("%s, range %v: got %d bytes and %v, want %d", key, r, len(got), err, len(want))
				}
			}
			_, err = read(t, reader, key, client.GetOptions{Offset: uint64(size) + 1})
			wantError(t, "reading past the end", err, client.ErrRange)
		}
	}
}

func testHitsAndConflicts(t *testing.T, writer, reader *client.Client) {
	for _, size := range []int{10, 1<<20 + 10} {
		key := fmt.Sprint("immutable", size)
		first, other := content("first", size), content("other", size)
		must(writer.Put(t.Context(), ns, key, unseekable(first), client.PutOptions{}))
		if again := must(reader.Put(t.Context(), ns, key, unseekable(first), client.PutOptions{})); again.Status != client.Exists {
			t.Errorf("the same bytes again: %s", again.Status)
		}
		_, err := reader.Put(t.Context(), ns, key, unseekable(other), client.PutOptions{})
		wantError(t, "other bytes", err, client.ErrConflict)
		if results := must(reader.PutBatch(t.Context(), ns, []client.Blob{{Key: key, Data: other}})); results[0].Status != client.Conflict || results[0].Checksum != sha256.Sum256(first) {
			t.Errorf("other bytes in a batch: %+v", results[0])
		}
		_, err = read(t, reader, key, client.GetOptions{Checksum: sha256.Sum256(other)})
		wantError(t, "a read that is tied to other bytes", err, client.ErrNotFound)

		must(writer.Delete(t.Context(), ns, []string{key}, client.DeleteOptions{}))
		_, err = reader.Stat(t.Context(), ns, key)
		wantError(t, "a deleted key", err, client.ErrNotFound)
		must(writer.Put(t.Context(), ns, key, unseekable(other), client.PutOptions{}))
		wantAll(t, reader, []client.Blob{{Key: key, Data: other}})
	}
}

func testBatches(t *testing.T, writer, reader *client.Client) {
	blobs := putSome(t, writer, "batch", 300) // more than one call carries
	wantAll(t, reader, blobs)
	if r := must(reader.GetBatch(t.Context(), ns, []string{"nowhere", blobs[0].Key})); r[0].Found || r[0].Key != "nowhere" || !r[1].Found {
		t.Errorf("an unknown key beside a known one: %+v, %+v", r[0].ObjectInfo, r[1].ObjectInfo)
	}
	results := must(writer.PutBatch(t.Context(), ns, []client.Blob{{Key: "twice", Data: []byte("a")}, {Key: "twice", Data: []byte("a")}, {Key: "twice", Data: []byte("b")}}))
	for i, want := range []client.Status{client.Committed, client.Exists, client.Conflict} {
		if results[i].Status != want {
			t.Errorf("mention %d of one key: got %s, want %s", i+1, results[i].Status, want)
		}
	}
}

func testBadStreams(t *testing.T, writer, reader *client.Client) {
	broken := errors.New("the source broke")
	for _, size := range []int{100, 1<<20 + 100} {
		data := content("bad", size)
		right := client.PutOptions{Size: uint64(size), Checksum: sha256.Sum256(data)}
		for name, c := range map[string]struct {
			body io.Reader
			opts client.PutOptions
			want error
		}{
			"short":       {unseekable(data[1:]), right, client.ErrInvalid},
			"long":        {unseekable(append(bytes.Clone(data), 0)), right, client.ErrInvalid},
			"other":       {unseekable(content("other", size)), right, client.ErrInvalid},
			"size only":   {unseekable(data), client.PutOptions{Size: uint64(size) - 1}, client.ErrInvalid},
			"digest only": {unseekable(data[1:]), client.PutOptions{Checksum: right.Checksum}, client.ErrInvalid},
			"broken":      {io.MultiReader(unseekable(data), iotest.ErrReader(broken)), client.PutOptions{}, broken},
			"cut off":     {io.MultiReader(unseekable(data), iotest.ErrReader(io.ErrUnexpectedEOF)), client.PutOptions{}, io.ErrUnexpectedEOF},
		} {
			key := fmt.Sprint(name, size)
			_, err := writer.Put(t.Context(), ns, key, c.body, c.opts)
			wantError(t, key, err, c.want)
			_, err = reader.Stat(t.Context(), ns, key)
			wantError(t, key+", afterwards", err, client.ErrNotFound)
		}
	}
	// That put left a reservation for other bytes, which must not block the key.
	key := fmt.Sprint("other", 1<<20+100)
	must(writer.Put(t.Context(), ns, key, unseekable([]byte("new")), client.PutOptions{}))
	wantAll(t, reader, []client.Blob{{Key: key, Data: []byte("new")}})
}

func testKinds(t *testing.T, writer, reader *client.Client) {
	ctx, object := t.Context(), []client.Object{{Key: "k", Size: 1}}
	stored := must(writer.Put(ctx, "kept", "k", unseekable([]byte("x")), client.PutOptions{}))
	must(writer.Place(ctx, "own", object))
	failure := func(_ any, err error) error { return err }
	for what, err := range map[string]error{
		"reserve":  failure(reader.Reserve(ctx, "kept", object)),
		"place":    failure(reader.Place(ctx, "kept", object)),
		"commit":   failure(reader.Commit(ctx, "kept", []client.Reservation{{Key: "k", Generation: stored.Generation}})),
		"import":   failure(reader.Import(ctx, "kept", []client.Holding{{Key: "k", Size: 1, Nodes: []string{"node1"}}}, client.ImportOptions{})),
		"no drop":  failure(reader.Delete(ctx, "kept", []string{"k"}, client.DeleteOptions{NoDrop: true})),
		"lost":     failure(reader.ReportLost(ctx, "kept", "node1", []string{"k"})),
		"put":      failure(reader.Put(ctx, "own", "new", unseekable(nil), client.PutOptions{})),
		"have":     failure(reader.Have(ctx, "own", []client.Fingerprint{{Key: "k"}})),
		"external": failure(reader.Stat(ctx, "own", "k")),
	} {
		wantError(t, what, err, client.ErrInvalid)
	}
	if r := must(reader.Locate(ctx, "kept", []string{"k"}))[0]; len(r.Nodes) != 2 || r.Checksum != stored.Checksum {
		t.Errorf("after the refusals: %+v", r)
	}
}

func testCollection(t *testing.T, writer, reader *client.Client) {
	ctx, data := t.Context(), []byte("chunk")
	must(writer.PutBatch(ctx, "chunks", []client.Blob{{Key: "hit", Data: data}, {Key: "differs", Data: data}}))
	epoch := must(reader.BeginCollection(ctx, "chunks"))
	have := must(writer.Have(ctx, "chunks", []client.Fingerprint{
		{Key: "hit", Size: 5, Checksum: sha256.Sum256(data)}, {Key: "differs", Size: 5}, {Key: "new", Size: 5},
	}))
	deleted := must(reader.Delete(ctx, "chunks", []string{"hit", "differs", "new"}, client.DeleteOptions{UnusedSince: epoch}))
	for i, want := range [][2]client.Status{{client.Exists, client.Used}, {client.Conflict, client.Deleted}, {client.Missing, client.Missing}} {
		if got := [2]client.Status{have[i].Status, deleted[i].Status}; got != want {
			t.Errorf("%s: have and delete say %v, want %v", have[i].Key, got, want)
		}
	}
}

func testRaces(t *testing.T, writer, reader *client.Client) {
	errs := make([]error, 8)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() {
			_, errs[i] = []*client.Client{writer, reader}[i%2].Put(t.Context(), ns, "raced", unseekable([]byte{byte(i / 2)}), client.PutOptions{})
		})
	}
	wg.Wait()
	winner := must(read(t, reader, "raced", client.GetOptions{}))
	for i, err := range errs {
		if winner[0] == byte(i/2) {
			check(t, err)
		} else {
			wantError(t, "a writer that lost", err, client.ErrConflict)
		}
	}
}
