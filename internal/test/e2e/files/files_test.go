//go:build unix && long

package files

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

type putJSON struct {
	Name         string
	Size, Chunks uint64
	NewChunks    uint64 `json:"new_chunks"`
	NewBytes     uint64 `json:"new_bytes"`
}

type collectionJSON struct {
	UnfinishedPuts int    `json:"unfinished_puts"`
	DeletedChunks  uint64 `json:"deleted_chunks"`
}

// ctlJSON runs a command that prints one line.
func ctlJSON[T any](c *testproc.Cluster, stdin []byte, args ...string) T {
	return testproc.Lines[T](c.Ctl(string(stdin), append(args, "-o", "json")...).Want(0))[0]
}

// stored adds up the records of the files' namespace.
func stored(c *testproc.Cluster) (objects int, total uint64) {
	for _, r := range testproc.Lines[struct{ Size uint64 }](c.Ctl("", "-o", "json", "-n", "files", "ls", "--state=stored").Want(0)) {
		objects, total = objects+1, total+r.Size
	}
	return objects, total
}

func TestAShiftedFileSharesItsChunks(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3)
	original, dir := randomBytes(1, 64<<20), t.TempDir()
	shifted := append([]byte("12345"), original...)
	testproc.Check(t, os.WriteFile(filepath.Join(dir, "original"), original, 0o644))

	first := ctlJSON[putJSON](c, nil, "file", "put", filepath.Join(dir, "original"))
	if first.Name != "original" || first.Size != 64<<20 || first.NewBytes != first.Size || first.NewChunks != first.Chunks {
		t.Errorf("the first put gave %+v", first)
	}
	_, before := stored(c)
	second := ctlJSON[putJSON](c, shifted, "file", "put", "-", "--name=shifted")
	_, after := stored(c)
	t.Logf("%d of %d chunks and %d bytes were new, or %d bytes with the index and manifest", second.NewChunks, second.Chunks, second.NewBytes, after-before)
	if second.NewBytes == 0 || second.NewBytes > after-before || after-before >= second.Size/50 {
		t.Errorf("the second put gave %+v, and stored %d bytes", second, after-before)
	}
	estimate := ctlJSON[struct{ Similarity, Error float64 }](c, nil, "file", "similar", "original", "shifted")
	if exact := float64(second.Chunks-second.NewChunks) / float64(first.Chunks+second.NewChunks); math.Abs(estimate.Similarity-exact) > estimate.Error {
		t.Errorf("the similarity is %v, not %+v", exact, estimate)
	}

	c.Ctl("", "file", "rm", "original", "unknown").Want(1, "1 file missing")
	dry, collected := ctlJSON[collectionJSON](c, nil, "file", "gc", "--dry-run"), ctlJSON[collectionJSON](c, nil, "file", "gc")
	if _, left := stored(c); dry != collected || collected.DeletedChunks == 0 || left > before+5 {
		t.Errorf("%+v was forecast as %+v, and left %d bytes where one file took %d", collected, dry, left, before)
	}
	if listed := testproc.Lines[putJSON](c.Ctl("", "-o", "json", "file", "ls").Want(0)); len(listed) != 1 || listed[0].Size != second.Size {
		t.Errorf("listed %+v", listed)
	}

	// -O leaves what was there, or else the whole file, and nothing beside it.
	for _, step := range []struct {
		name string
		code int
		want []byte
	}{{"original", 1, original}, {"shifted", 0, shifted}} {
		c.Ctl("", "file", "get", step.name, "-O", filepath.Join(dir, "original")).Want(step.code)
		if got := readTree(t, dir); len(got) != 1 || !bytes.Equal(got["original"], step.want) {
			t.Errorf("getting %s left %d files, or the wrong bytes", step.name, len(got))
		}
	}
}

func TestBadUsageNeedsNoCluster(t *testing.T) {
	t.Parallel()
	dir, nobody := t.TempDir(), []string{testproc.FreeAddr(t)}
	for cause, args := range map[string][]string{
		"needs a --name": {"put", "-"}, "tar -c": {"put", dir}, "no such file": {"put", dir + "/absent"}, "control character": {"put", "-", "--name=a\nb"},
		"name a file": {"get", "a", "-O", dir}, "absent/a": {"get", "a", "-O", dir + "/absent/a"},
		"NAME is missing": {"rm"}, "B is missing": {"similar", "a"}, "negative": {"gc", "--abandon-after=-1s"},
	} {
		testproc.Ctl(t, nobody, "", append([]string{"file"}, args...)...).Want(2, cause)
	}
}

func TestFilesAreReadWithoutEtcd(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--replicas=2")
	data := randomBytes(1, 5<<20)
	c.Ctl(string(data), "file", "put", "-", "--name=once").Want(0)
	c.Ctl("an older version", "file", "put", "-", "--name=replaced").Want(0)
	c.Ctl(string(data[1:]), "file", "put", "-", "--name=replaced").Want(0)
	request(t, c.Nodes[0], 201, "PUT", "/objects/web/known", strings.NewReader("known"))

	c.Etcd.Kill()
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	for _, n := range c.Nodes {
		n.AwaitLog("cannot join yet")
	}

	wantFile(t, c, "once", data)
	wantFile(t, c, "replaced", data[1:])
	c.Ctl("", "file", "get", "once", "-O", os.DevNull).Want(0, "unconfirmed")
	c.Ctl("", "file", "get", "unknown").Want(3)
	for _, args := range [][]string{{"ls"}, {"gc"}, {"rm", "once"}, {"put", "-", "--name=new"}} {
		c.Ctl("new", append([]string{"--timeout=300ms", "file"}, args...)...).Want(3)
	}
	if header, body := request(t, c.Nodes[1], 200, "GET", "/objects/web/known", nil); string(body) != "known" || header.Get("Placer-Unconfirmed") != "true" {
		t.Errorf("got %q with %v", body, header)
	}
	request(t, c.Nodes[1], 503, "GET", "/objects/web/unknown", nil)
	request(t, c.Nodes[2], 503, "HEAD", "/restic/home/config", nil)
	request(t, c.Nodes[2], 503, "PUT", "/objects/web/new", strings.NewReader("new"))
	request(t, c.Nodes[2], 503, "DELETE", "/objects/web/known", nil)
}

func TestACollectorRacesPuts(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	stop, deleted := make(chan struct{}), make(chan uint64, 1)
	go func() {
		var total uint64
		defer func() { deleted <- total }()
		for {
			r := c.Ctl("", "-o", "json", "file", "gc")
			if r.Code != 0 {
				t.Errorf("gc exited with %d: %s", r.Code, r.Stderr)
				return
			}
			total += testproc.Lines[collectionJSON](r)[0].DeletedChunks
			select {
			case <-stop:
				return
			default:
			}
		}
	}()
	defer func() {
		if close(stop); <-deleted == 0 {
			t.Error("the collector deleted nothing, so there was no race")
		}
	}()
	// Each put makes garbage of the very chunks that the next one needs.
	for round := range 12 {
		data := randomBytes(byte(round%2), 1<<20)
		c.Ctl(string(data), "file", "put", "-", "--name=f").Want(0)
		wantFile(t, c, "f", data)
	}
}

func TestAPutFromAPipeOutlivesCollections(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	// begin returns a put that has stored its first chunks and waits for more input.
	begin := func(data []byte) (*testproc.Process, *os.File) {
		before, _ := stored(c)
		read, write, err := os.Pipe()
		testproc.Check(t, err)
		t.Cleanup(func() { _ = write.Close() })
		cmd := testproc.CtlCommand(t, c.Addrs(), "file", "put", "-", "--name=f")
		cmd.Stdin = read
		put := testproc.Spawn(t, "file put", cmd)
		testproc.Check(t, read.Close())
		_, err = write.Write(data)
		testproc.Check(t, err)
		put.Await(func() error {
			if now, _ := stored(c); now < before+10 {
				return fmt.Errorf("there are %d objects", now)
			}
			return nil
		})
		return put, write
	}

	data := randomBytes(1, 5<<20)
	put, input := begin(data)
	for range 2 {
		if got := ctlJSON[collectionJSON](c, nil, "file", "gc"); got != (collectionJSON{UnfinishedPuts: 1}) {
			t.Errorf("beside a put, gc gave %+v", got)
		}
	}
	c.Ctl("", "file", "get", "f").Want(1, "no such file")
	if testproc.Check(t, input.Close()); put.Wait() != 0 {
		t.Fatal("the put failed")
	}

	put, _ = begin(randomBytes(2, 5<<20))
	put.Kill()
	c.Ctl("", "file", "gc").Want(0, "1 unfinished put")
	if got := ctlJSON[collectionJSON](c, nil, "file", "gc", "--abandon-after=0s"); got.DeletedChunks == 0 {
		t.Errorf("after a killed put, gc gave %+v", got)
	}
	wantFile(t, c, "f", data)
}
