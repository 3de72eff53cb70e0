//go:build unix && long

package stores

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/restic/chunker"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/wait"
)

// block returns the first shell block after a heading of the recipe.
func block(t *testing.T, heading string) string {
	page, err := os.ReadFile("../../../../docs/integrating.md")
	testproc.Check(t, err)
	_, section, _ := strings.Cut(string(page), "### "+heading+"\n")
	_, script, _ := strings.Cut(section, "```sh\n")
	script, _, found := strings.Cut(script, "```")
	if !found {
		t.Fatalf("there is no block under %q", heading)
	}
	return script
}

// patientCtl allows for a test machine so busy that it makes a node sick, which blocks a wait for half a minute.
const patientCtl = `placerctl() {
  until command placerctl --timeout=90s "$@" 2>stderr; do
    [ "$*" = "rebalance wait" ] && grep -q sick stderr && [ $SECONDS -lt 120 ] || { cat stderr >&2; return 1; }
  done
  cat stderr >&2
}
`

// follow runs a block of the recipe, in a folder that has the file "chunk".
func (r *rig) follow(heading string, chunk []byte) testproc.Result {
	r.t.Helper()
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", patientCtl+block(r.t, heading))
	cmd.Dir, cmd.Env = filepath.Dir(testproc.TempFile(r.t, "chunk", string(chunk))), []string{
		"PLACER_ADDR=" + strings.Join(r.Addrs(), ","), "PATH=" + testproc.BinDir(r.t) + string(os.PathListSeparator) + os.Getenv("PATH"),
	}
	r.t.Logf("%s %s", time.Now().Format(time.TimeOnly), heading)
	return testproc.Run(r.t, cmd).Want(0)
}

// realChunks cuts a program by its content, as a dedup store would.
func realChunks(t *testing.T) map[string][]byte {
	program, err := os.Open(filepath.Join(testproc.BinDir(t), "placerctl"))
	testproc.Check(t, err)
	defer func() { _ = program.Close() }() // it was only read
	cutter, chunks := chunker.NewWithBoundaries(io.LimitReader(program, 16<<20), 0x3DA3358B4DC173, 8<<10, 256<<10), map[string][]byte{}
	cutter.SetAverageBits(15)
	for {
		chunk, err := cutter.Next(nil)
		if errors.Is(err, io.EOF) {
			return chunks
		}
		testproc.Check(t, err)
		chunks[digestOf(chunk.Data)] = chunk.Data
	}
}

// load is a writer and two readers, none of whose calls may fail.
type load struct {
	mu      sync.Mutex
	objects map[string][]byte
	keys    []string
	// reads and writes count the calls that have ended.
	reads, writes int
}

func (l *load) add(data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.objects[digestOf(data)], l.keys, l.writes = data, append(l.keys, digestOf(data)), l.writes+1
}

func (l *load) write(ctx context.Context, c *client.Client, random *rand.Rand) error {
	data := make([]byte, 1+random.IntN(32<<10))
	if random.IntN(50) == 0 {
		data = make([]byte, 1200<<10) // this one is streamed
	}
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	_, err := c.Put(ctx, namespace, digestOf(data), bytes.NewReader(data), client.PutOptions{})
	l.add(data)
	return err
}

func (l *load) read(ctx context.Context, c *client.Client, random *rand.Rand) error {
	l.mu.Lock()
	key := l.keys[random.IntN(len(l.keys))]
	l.reads++
	l.mu.Unlock()
	body, err := c.Get(ctx, namespace, key, client.GetOptions{})
	if err != nil {
		return err
	}
	data, err := io.ReadAll(body)
	if err == nil && digestOf(data) != key {
		err = fmt.Errorf("%s came back with other bytes", key)
	}
	return errors.Join(err, body.Close())
}

func (l *load) start(t *testing.T, c *client.Client) (stop func()) {
	running, cancel := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	for seed, call := range []func(context.Context, *client.Client, *rand.Rand) error{l.write, l.read, l.read} {
		t.Logf("a caller has seed %d", seed)
		callers.Go(func() {
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			for range wait.Every(running, 40*time.Millisecond) {
				if err := call(context.WithoutCancel(running), c, random); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	stop = func() {
		cancel()
		callers.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// awaitTraffic waits for some more calls of each kind.
func (l *load) awaitTraffic(t *testing.T) {
	counts := func() (reads, writes int) {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.reads, l.writes
	}
	reads, writes := counts()
	await.Until(t, func() error {
		if r, w := counts(); r < reads+10 || w < writes+10 {
			return errors.New("the callers have stopped")
		}
		return nil
	})
}

func TestTheRecipe(t *testing.T) {
	path := regexp.MustCompile(`--store-path '([^']+)'`).FindStringSubmatch(block(t, "Attach the stores"))[1]
	r := newRig(t, path)
	var servers []*storeservers.Server
	for _, kind := range []storeservers.Kind{storeservers.Dir, storeservers.Nginx, storeservers.Rclone, storeservers.Garage, storeservers.Minio} {
		servers = append(servers, storeservers.Start(t, kind))
	}
	chunks := realChunks(t)
	keys := slices.Sorted(maps.Keys(chunks))
	for i, s := range servers[:4] {
		driver := s.Open()
		for n, key := range keys {
			if n%4 == i || (n+1+n/4%3)%4 == i {
				r.Check(driver.Put(t.Context(), r.nameOf(key), uint64(len(chunks[key])), bytes.NewReader(chunks[key])))
			}
		}
		r.join(s)
	}
	r.AwaitReady()
	r.awaitWarning("fsck --adopt")

	r.follow("Adopt what is there", nil).Want(0, fmt.Sprintf("adopted %d copies", 2*len(chunks)), "rebalancing would", "nothing was moved or deleted")
	r.wantExactly(chunks, 2)
	l := &load{objects: chunks, keys: keys}
	stop := l.start(t, r.Client())

	chunk := []byte("a new chunk")
	if out := r.follow("Put and get", chunk).Stdout; strings.Count(out, r.nameOf(digestOf(chunk))) != 2 {
		t.Errorf("locate does not give two URLs:\n%s", out)
	}
	l.add(chunk)

	r.join(servers[4])
	r.follow("Add a server", nil)
	if got := r.Status().Node("node5").Objects; got < len(keys)/5 {
		t.Errorf("the new node has only %d of the %d chunks", got, len(keys))
	}
	l.awaitTraffic(t)

	r.follow("Retire a server", nil)
	r.Nodes[1].Kill()
	l.awaitTraffic(t)

	servers[2].Kill()
	r.awaitWarning("node3 is sick")
	l.awaitTraffic(t)
	r.follow("Lose a server", nil).Want(0, "found nothing wrong")
	r.Nodes[2].Kill()
	delete(r.stores, "node3")
	l.awaitTraffic(t)

	stop()
	r.settle()
	r.wantExactly(l.objects, 2)
	answers := r.JSON("status").Stdout + r.JSON("-n chunks ls").Stdout
	for _, n := range r.Nodes {
		data, err := os.ReadFile(filepath.Join(n.DataDir, "map.json"))
		r.Check(err)
		answers += n.Log() + string(data)
	}
	for _, s := range servers[1:] {
		if strings.Contains(answers, s.Credentials.Secret) {
			t.Errorf("the secret of %s is in a log, the map or an answer", s.Kind)
		}
	}
}

func TestAnAdoptionCanBeUndone(t *testing.T) {
	r := newRig(t, "{key}", "--partitions=4")
	s := storeservers.Start(t, storeservers.Dir)
	r.plant(s, "key", "bytes")
	r.join(s)
	r.ctl("-n", "chunk", "fsck", "--adopt").Want(0)
	r.follow("Undo an adoption", nil)
	r.in("", "fsck", "--adopt").Want(0, "adopted 1 copy")
	r.wantExactly(map[string][]byte{"key": []byte("bytes")}, 1)
}
