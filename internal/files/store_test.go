package files

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
)

// bench is a namespace on a real cluster.
type bench struct {
	*testing.T
	*Store
	addrs []string
}

// RunStoreTests is for TestStore, which has to start the cluster from outside this package, since a node imports it.
func RunStoreTests(t *testing.T, addrs []string, dial func() *client.Client) {
	for name, test := range map[string]func(bench){
		"files of any size and name come back":      testRoundTrip,
		"a put may die at any call":                 testDeathAtEveryCall,
		"a collection may run before any call":      testCollectionAtEveryCall,
		"a put may finish at any call of a collect": testPutDuringCollection,
		"a version without chunks gives way":        testHollowVersion,
		"an abandoned first put leaves no file":     testAbandonedFirstPut,
		"a put may publish while it is abandoned":   testPublishDuringAbandoning,
		"both versions lack a chunk":                testBothVersionsLackAChunk,
		"a check finds files that lack a chunk":     testCheck,
		"rivals replace one name":                   testRivals,
		"a failed put leaves only garbage":          testFailedPut,
		"others' objects are not collected":         testForeignObjects,
		"an unreadable file stops a collection":     testUnreadable,
		"similarity is within its error":            testSimilarity,
		"a layout names what is gone":               testLayout,
	} {
		t.Run(name, func(t *testing.T) { test(bench{t, New(dial(), name), addrs}) })
	}
}

func must[T any](value T, err error) func(bench) T {
	return func(b bench) T {
		b.Helper()
		if err != nil {
			b.Fatal(err)
		}
		return value
	}
}

func (b bench) put(name string, data []byte) PutResult {
	b.Helper()
	return must(b.Put(b.Context(), name, bytes.NewReader(data), nil))(b)
}

func (b bench) read(name string) ([]byte, error) {
	f, err := b.Stat(b.Context(), name)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = b.Get(b.Context(), f, &out)
	return out.Bytes(), err
}

// want checks that a file holds one of some contents, and returns which.
func (b bench) want(name string, contents ...[]byte) int {
	b.Helper()
	got := must(b.read(name))(b)
	i := slices.IndexFunc(contents, func(data []byte) bool { return bytes.Equal(data, got) })
	if i < 0 {
		b.Fatalf("%q holds %d unexpected bytes", name, len(got))
	}
	return i
}

func (b bench) collect(abandonAfter time.Duration) Collection {
	b.Helper()
	return must(b.Collect(b.Context(), CollectOptions{AbandonAfter: abandonAfter}))(b)
}

func (b bench) keys() (keys []string) {
	b.Helper()
	for r, err := range b.client.List(b.Context(), b.namespace, client.ListOptions{}) {
		keys = append(keys, must(r, err)(b).Key)
	}
	return keys
}

func (b bench) removeAll(names ...string) {
	b.Helper()
	for _, name := range names {
		must(0, b.Remove(b.Context(), name))(b)
	}
	b.collect(0)
	if keys := b.keys(); len(keys) > 0 {
		b.Fatalf("%q are left", keys)
	}
}

// hooked returns the same files, with before running ahead of each call to the cluster.
func (b bench) hooked(before func(call int) error) *Store {
	var calls atomic.Int32
	hook := func() error { return before(int(calls.Add(1)) - 1) }
	c := must(client.New(b.addrs[:1], client.WithTimeout(90*time.Second), client.WithDialOptions(
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, o ...grpc.CallOption) error {
			if err := hook(); err != nil {
				return err
			}
			return invoke(ctx, method, in, out, conn, o...)
		}),
		grpc.WithStreamInterceptor(func(ctx context.Context, d *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, o ...grpc.CallOption) (grpc.ClientStream, error) {
			if err := hook(); err != nil {
				return nil, err
			}
			return open(ctx, d, conn, method, o...)
		}))))(b)
	b.Cleanup(func() { _ = c.Close() })
	return New(c, b.namespace)
}

func testRoundTrip(b bench) {
	files := map[string][]byte{
		"empty": nil, "../a//b": {1}, "0/a": randomBytes(1, minChunk), "a": randomBytes(2, 2*batchBytes+1), "A": make([]byte, 3*batchBytes),
		strings.Repeat("é", 500): {2}, strings.Repeat("AB", 32): {3}, strings.Repeat("ab", 32): {4},
	}
	var names, listed []string
	for name, data := range files {
		names = append(names, name)
		if put := b.put(name, data); put.Size != uint64(len(data)) || name == "a" && put.NewBytes != put.Size || name == "A" && put.NewChunks != 1 {
			b.Errorf("%.9q: %+v with %d new chunks of %d bytes", name, put.File, put.NewChunks, put.NewBytes)
		}
	}
	if again := b.put("a", files["a"]); again.NewChunks != 0 || b.collect(0).DeletedChunks != 0 {
		b.Errorf("the same file again had %d new chunks, or left garbage", again.NewChunks)
	}
	for entry, err := range b.List(b.Context(), "") {
		listed = append(listed, must(entry, errors.Join(err, entry.Err))(b).Name)
		if b.want(entry.Name, files[entry.Name]); entry.File.Checksum != sha256.Sum256(files[entry.Name]) {
			b.Errorf("%q is listed with the wrong checksum", entry.Name)
		}
	}
	if slices.Sort(names); !slices.Equal(listed, names) {
		b.Errorf("listed %.9q", listed)
	}
	b.removeAll(names...)
	if _, err := b.read("a"); !errors.Is(err, ErrNotFound) || !errors.Is(b.Remove(b.Context(), "a"), ErrNotFound) {
		b.Errorf("a removed file gives %v", err)
	}
	for _, name := range []string{"", "a\nb", "\xff", strings.Repeat("a", 1001)} {
		if _, err := b.Put(b.Context(), name, strings.NewReader("a"), nil); !errors.Is(err, client.ErrInvalid) {
			b.Errorf("the name %.9q gave %v", name, err)
		}
	}
}

const smallFile = 300 << 10

func testDeathAtEveryCall(b bench) {
	before, after := randomBytes(1, smallFile), randomBytes(2, smallFile)
	var seen [2]int
	for last, died := 0, true; died; last++ {
		died = false
		b.put("f", before)
		_, err := b.hooked(func(call int) error {
			if call < last {
				return nil
			}
			died = true
			return status.Error(codes.Aborted, "the process is dead")
		}).Put(b.Context(), "f", bytes.NewReader(after), nil)
		holds := b.want("f", before, after)
		if seen[holds]++; err == nil && holds == 0 {
			b.Fatalf("dying at call %d lost an acknowledged put", last)
		}
		// Every other time, the removal has to cope with what was left.
		if last%2 == 0 {
			b.collect(0)
			b.want("f", [][]byte{before, after}[holds])
		}
		b.removeAll("f")
	}
	if seen[0] < 3 || seen[1] < 3 {
		b.Fatalf("the old and the new file were seen %v times", seen)
	}
}

// The new file shares its chunks with garbage, so each dedup hit races with the collection.
func testCollectionAtEveryCall(b bench) {
	before, after := randomBytes(1, 1000), randomBytes(2, smallFile)
	for _, abandonAfter := range []time.Duration{time.Hour, 0} {
		failures := 0
		for at, reached := 0, true; reached; at++ {
			reached = false
			b.put("f", after)
			b.put("f", before)
			_, err := b.hooked(func(call int) (err error) {
				if call == at {
					reached = true
					_, err = b.Collect(b.Context(), CollectOptions{AbandonAfter: abandonAfter})
				}
				return err
			}).Put(b.Context(), "f", bytes.NewReader(after), nil)
			switch {
			case err == nil:
				b.want("f", after)
			case abandonAfter == 0 && errors.Is(err, errAbandoned):
				failures++
				b.want("f", before)
			default:
				b.Fatalf("a collection before call %d: %v", at, err)
			}
		}
		if abandonAfter == 0 && failures == 0 {
			b.Fatal("no put was ever abandoned")
		}
	}
}

// One put has uploaded everything before the collection begins; another has not started.
func testPutDuringCollection(b bench) {
	early, late := randomBytes(1, smallFile), randomBytes(2, smallFile)
	for at, reached := 0, true; reached; at++ {
		reached = false
		b.put("f", []byte("old"))
		b.put("g", late)
		b.put("g", nil)
		uploaded, resume, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
		writer := b.hooked(func(int) error { return nil })
		go func() {
			_, err := writer.Put(b.Context(), "f", bytes.NewReader(early), func(uint64) {
				close(uploaded)
				<-resume
			})
			done <- err
		}()
		<-uploaded
		finish := sync.OnceValue(func() error {
			close(resume)
			_, err := b.Put(b.Context(), "g", bytes.NewReader(late), nil)
			return errors.Join(err, <-done)
		})
		_, err := b.hooked(func(call int) error {
			if call != at {
				return nil
			}
			reached = true
			return finish()
		}).Collect(b.Context(), CollectOptions{AbandonAfter: time.Hour})
		must(0, errors.Join(err, finish()))(b)
		b.want("f", early)
		b.want("g", late)
		b.removeAll("f", "g")
	}
}

func testRivals(b bench) {
	b.put("f", []byte("version 0"))
	var writers sync.WaitGroup
	var writing atomic.Int32
	for w := range 3 {
		writing.Add(1)
		writers.Go(func() {
			defer writing.Add(-1)
			for i := range 10 {
				if _, err := b.Put(b.Context(), "f", strings.NewReader(fmt.Sprint("version ", w, i)), nil); err != nil {
					b.Error(err)
				}
			}
		})
	}
	for writing.Load() > 0 {
		if got, err := b.read("f"); err != nil || !bytes.HasPrefix(got, []byte("version ")) {
			b.Errorf("a reader got %q, %v", got, err)
		}
	}
	writers.Wait()
	b.want("f", []byte("version 0 9"), []byte("version 1 9"), []byte("version 2 9"))
	// A clock that is behind must not hide a later put.
	b.now = func() time.Time { return time.Unix(1, 0) }
	b.put("f", []byte("last"))
	b.want("f", []byte("last"))
	if b.collect(0); len(b.keys()) != 2 {
		b.Errorf("one manifest and one chunk should be left, not %q", b.keys())
	}
}

func testFailedPut(b bench) {
	broken := errors.New("the disk is on fire")
	input := io.MultiReader(bytes.NewReader(randomBytes(1, batchBytes+1<<20)), iotest.ErrReader(broken))
	if _, err := b.Put(b.Context(), "f", input, nil); !errors.Is(err, broken) {
		b.Fatalf("got %v", err)
	}
	// An input that never ends does not hold up an interrupt.
	ctx, cancel := context.WithCancel(b.Context())
	silent, feed := io.Pipe()
	defer func() { _ = feed.Close() }()
	if _, err := b.Put(ctx, "f", io.MultiReader(bytes.NewReader(randomBytes(2, batchBytes+1<<20)), silent), func(uint64) { cancel() }); !errors.Is(err, context.Canceled) {
		b.Fatalf("got %v", err)
	}
	stored := len(b.keys())
	dry := must(b.Collect(b.Context(), CollectOptions{DryRun: true, AbandonAfter: time.Hour}))(b)
	if stored == 0 || len(b.keys()) != stored || must(b.client.Epoch(b.Context(), b.namespace))(b) != 0 {
		b.Errorf("a dry run changed something, of %d objects", stored)
	}
	if c := b.collect(time.Hour); c != dry || len(b.keys()) != 0 {
		b.Errorf("%+v was forecast as %+v, and left %q", c, dry, b.keys())
	}
}

func testForeignObjects(b bench) {
	data := []byte("a chunk of somebody else's")
	blobs := []client.Blob{{Key: refTo(data).sum.String(), Data: data}, {Key: "notes", Data: data}, {Key: refTo([]byte("x")).key(), Data: data}}
	must(b.client.PutBatch(b.Context(), b.namespace, blobs))(b)
	b.put("f", data)
	if _, err := b.Put(b.Context(), "x", strings.NewReader("x"), nil); !errors.Is(err, client.ErrConflict) {
		b.Errorf("other bytes under a chunk's key gave %v", err)
	}
	must(0, b.Remove(b.Context(), "f"))(b)
	if c := b.collect(0); c.DeletedChunks != 1 || len(b.keys()) != len(blobs) {
		b.Errorf("%+v left %q", c, b.keys())
	}
}

func testUnreadable(b bench) {
	data := randomBytes(1, smallFile)
	drop := func(r ref) {
		must(b.client.Delete(b.Context(), b.namespace, []string{r.key()}, client.DeleteOptions{FileChunks: true}))(b)
	}
	plant := func(manifest string) {
		must(b.client.Put(b.Context(), b.namespace, slotKey("f", 1), strings.NewReader(manifest), client.PutOptions{}))(b)
	}
	for message, problem := range map[string]func(){
		"is missing": func() { drop(b.put("f", data).root[0]) },
		"is damaged": func() { plant("{") },
		"version 9":  func() { plant(`{"format":9}`) },
	} {
		b.put("garbage", []byte("garbage"))
		must(0, b.Remove(b.Context(), "garbage"))(b)
		problem()
		before := b.keys()
		_, readErr := b.read("f")
		_, collectErr := b.Collect(b.Context(), CollectOptions{})
		for _, err := range []error{readErr, collectErr} {
			if err == nil || !strings.Contains(err.Error(), message) || !strings.Contains(err.Error(), `"f"`) {
				b.Errorf("want %q, got %v", message, err)
			}
		}
		if !slices.Equal(b.keys(), before) {
			b.Errorf("%s: something was deleted", message)
		}
		b.removeAll("f")
	}
	f := b.put("f", data).File
	f.Checksum[0]++
	if err := b.stream(b.Context(), f, io.Discard); !errors.Is(err, ErrDamaged) {
		b.Errorf("a wrong checksum gave %v", err)
	}
	drop(must(b.readPage(b.Context(), f.root[0]))(b)[1])
	if got, err := b.read("f"); !errors.Is(err, ErrDamaged) || !bytes.HasPrefix(data, got) {
		b.Errorf("a missing chunk gave %v", err)
	}
	if healed := b.put("f", data); healed.NewChunks != 1 {
		b.Errorf("healing took %d chunks", healed.NewChunks)
	}
	b.want("f", data)
}

func testSimilarity(b bench) {
	shared := randomBytes(1, 2<<20)
	first, second := b.put("a", append(randomBytes(2, 1<<20), shared...)), b.put("b", append(randomBytes(3, 1<<20), shared...))
	exact := float64(second.Chunks-second.NewChunks) / float64(first.Chunks+second.NewChunks)
	got := must(must(b.Stat(b.Context(), "a"))(b).Similarity(must(b.Stat(b.Context(), "b"))(b)))(b)
	if math.Abs(got.Jaccard-exact) > got.Margin || exact < 0.3 || exact > 0.7 {
		b.Errorf("got %+v, and the truth is %v", got, exact)
	}
}
