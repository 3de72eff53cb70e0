package objects_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/placement"
)

// site is a cluster whose disks a test can reach.
type site struct {
	*testcluster.Cluster
	t        *testing.T
	template node.Config
	dir      string
}

func startSite(t *testing.T, nodes int, template node.Config) *site {
	t.Parallel()
	dir := t.TempDir() // first, so that it is removed after the nodes have stopped
	s := &site{testcluster.Start(t, 0, template), t, template, dir}
	for i := range nodes {
		s.join(fmt.Sprint("node", i+1))
	}
	return s
}

func (s *site) config(name string) node.Config {
	config := s.template
	config.Name, config.DataDir = name, filepath.Join(s.dir, name)
	return config
}

func (s *site) join(name string) { s.Join(s.config(name)) }

func (s *site) files(node string) []string {
	return must(filepath.Glob(filepath.Join(s.dir, node, "objects", "0*.log")))
}

func (s *site) used() (bytes int64) {
	for _, path := range must(filepath.Glob(filepath.Join(s.dir, "*", "objects", "*.*"))) { // not the ballast
		if info, err := os.Stat(path); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}

// spoil flips a bit in a node's copies of some bytes.
func (s *site) spoil(node string, data []byte) {
	s.t.Helper()
	spoiled := false
	for _, path := range must(filepath.Glob(filepath.Join(s.dir, node, "objects", "*"))) {
		stored, _ := os.ReadFile(path) // it may have been compacted away
		if at := bytes.Index(stored, data[:32]); at >= 0 {
			f := must(os.OpenFile(path, os.O_WRONLY, 0))
			must(f.WriteAt([]byte{data[0] ^ 1}, int64(at)))
			check(s.t, f.Close())
			spoiled = true
		}
	}
	if !spoiled {
		s.t.Fatalf("%s does not have those bytes", node)
	}
}

func (s *site) ctl(args ...string) (code int, output string) {
	var out bytes.Buffer
	code = ctl.Main(s.t.Context(), append([]string{"--addr", strings.Join(s.Addrs(), ","), "--timeout", "90s"}, args...), nil, &out, &out)
	return code, out.String()
}

func (s *site) want(code int, text string, args ...string) {
	s.t.Helper()
	if got, output := s.ctl(args...); got != code || !strings.Contains(output, text) {
		s.t.Fatalf("%v: got exit code %d, want %d and %q, in:\n%s", args, got, code, text, output)
	}
}

func (s *site) awaitHealth() {
	s.t.Helper()
	testcluster.Eventually(s.t, func() error {
		if code, output := s.ctl("fsck", "--deep"); code != 0 {
			return errors.New(output)
		}
		return nil
	})
}

func (s *site) holders(key string) []string {
	return must(s.Client().Locate(s.t.Context(), ns, []string{key}))[0].Nodes
}

func TestJoinDrainAndDeleteNeedNoMoverOfTheUsers(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	blobs := putSome(t, s.Client(), "k", 100)
	s.join("node3")
	s.want(0, "", "node", "drain", "node1")
	s.want(0, "Nothing is left", "rebalance", "wait", "--exec", "echo handed a managed task >&2; exit 1")
	s.want(0, "101 records and 202 copies, and found nothing wrong", "fsck", "--deep")
	s.want(0, "", "node", "remove", "node1")
	last := s.Client(s.Addrs()[2])
	wantAll(t, last, blobs)

	must(last.Delete(t.Context(), ns, keysOf(blobs), client.DeleteOptions{}))
	s.want(0, "Nothing is left", "rebalance", "wait")
	testcluster.Eventually(t, func() error {
		// A node does not end its newest segment for less than 1 MiB.
		if used := s.used(); used > 3*700_000 {
			return fmt.Errorf("%d bytes are still used", used)
		}
		return nil
	})
	s.want(0, "0 records, and found nothing wrong", "fsck")
}

func TestAReadPassesOverABadCopyAndHasItMended(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	first := s.Client(s.Addrs()[0])
	blobs := putSome(t, first, "k", 3)
	large := blobs[3].Data
	s.spoil("node1", blobs[0].Data)
	// Neither copy of the large one is whole, but each piece is somewhere.
	s.spoil("node1", large[100:])
	s.spoil("node2", large[1<<20+100:])
	s.want(0, "nothing wrong", "fsck")
	s.want(1, "3 damaged", "fsck", "--deep")
	wantAll(t, first, blobs)
	wantAll(t, s.Client(s.Addrs()[1]), blobs)
	s.awaitHealth()

	s.spoil("node2", blobs[1].Data)
	s.want(0, "repaired", "fsck", "--deep", "--repair")
	for _, path := range s.files("node2") {
		check(t, os.Remove(path))
	}
	s.want(1, "damaged", "fsck")
	check(t, s.Nodes[1].Close())
	s.want(1, "unchecked", "fsck")
	s.join("node2")
	s.awaitHealth() // it looks for its copies as it starts
	s.want(0, "", "rebalance", "wait")
	name := disk.Name{Namespace: ns, Key: must(placement.ParseKey(blobs[0].Key))}
	position, _, err := s.Nodes[2].Backend().Objects.Store.Position(name)
	check(t, errors.Join(err, s.Nodes[2].Backend().Objects.Store.Drop([]disk.Drop{{Name: name, Position: position}})))
	s.want(1, "1 missing", "fsck")
	s.want(0, "", "rebalance", "pause")
	s.want(1, "acted on 1 finding, which leaves 1 short", "fsck", "--repair")
	s.want(0, "", "rebalance", "resume")
	s.awaitHealth()
	check(t, s.Nodes[0].Close())
	wantAll(t, s.Client(), blobs)
}

func TestTheLastCopyGoesBad(t *testing.T) {
	config := replicas(1)
	config.ScrubRate, config.ScrubInterval = 100<<20, 100*time.Millisecond
	s := startSite(t, 1, config)
	c := s.Client()
	blobs := putSome(t, c, "k", 2)
	s.spoil("node1", blobs[0].Data)
	s.spoil("node1", blobs[2].Data[1<<20:])
	_, err := read(t, c, blobs[2].Key, client.GetOptions{})
	wantError(t, "reading the damaged object", err, client.ErrUnavailable)
	testcluster.Eventually(t, func() error { // nobody reads this one but the scrub
		if nodes := append(s.holders(blobs[0].Key), s.holders(blobs[2].Key)...); len(nodes) > 0 {
			return fmt.Errorf("still held by %v", nodes)
		}
		return nil
	})
	s.want(1, "cannot be adopted: the copy is damaged", "fsck", "--repair", "--adopt")
	if have := must(c.Have(t.Context(), ns, []client.Fingerprint{{Key: blobs[0].Key, Size: uint64(len(blobs[0].Data)), Checksum: sha256.Sum256(blobs[0].Data)}})); have[0].Status != client.Missing {
		t.Errorf("a lost object is a hit: %+v", have[0])
	}
	must(c.PutBatch(t.Context(), ns, blobs))
	wantAll(t, c, blobs)
	s.awaitHealth()
}

// A node whose disk refuses writes stays alive to gossip, so every put must find out for itself.
func TestAFailingHolderDoesNotFailAPut(t *testing.T) {
	s := startSite(t, 3, replicas(2))
	check(t, os.WriteFile(filepath.Join(s.dir, "node2", "objects"), nil, 0o600))
	for i, addr := range s.Addrs()[:2] {
		blobs := putSome(t, s.Client(addr), fmt.Sprint("through", i, "/"), 20)
		for _, b := range blobs {
			if nodes := s.holders(b.Key); len(nodes) != 2 || slices.Contains(nodes, "node2") {
				t.Errorf("%s is on %v", b.Key, nodes)
			}
		}
		wantAll(t, s.Client(addr), blobs)
	}
	s.want(0, "", "config", "set", "replicas", "3")
	s.want(0, "", "config", "set", "min-replicas", "3")
	_, err := testcluster.Dial(t, s.Addrs()[0]).Put(t.Context(), ns, "everywhere", unseekable(nil), client.PutOptions{})
	if wantError(t, "too few holders", err, client.ErrUnavailable); !strings.Contains(fmt.Sprint(err), "node node2") {
		t.Errorf("the error does not name the node: %v", err)
	}
}

func TestAWipedStoreIsNeverCreditedWithCopies(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	blobs := putSome(t, s.Client(), "k", 5)
	check(t, s.Nodes[1].Close())
	check(t, os.RemoveAll(filepath.Join(s.dir, "node2", "objects")))
	config := s.config("node2")
	_, err := s.Add(t.Context(), config)
	wantError(t, "starting without the store", err, disk.ErrGone)
	config.Replace = 1
	s.Join(config)
	s.want(0, "Nothing is left", "rebalance", "wait")
	s.want(0, "6 records and 12 copies, and found nothing wrong", "fsck", "--deep")
	check(t, s.Nodes[0].Close())
	wantAll(t, s.Client(), blobs)
}

func TestAWipedDataDirBesideAWatchedDiskIsFilledAgain(t *testing.T) {
	watched := t.TempDir()
	s := startSite(t, 1, replicas(2))
	config := s.config("node2")
	config.WatchPath, config.Capacity = watched, 1<<50
	second := s.Join(config)
	first := s.Client(s.Addrs()[0])
	testcluster.Eventually(t, func() error {
		b := s.Nodes[0].Backend()
		if m := b.Registry.View().Named("node2"); m == nil || !b.Gossip.Load(m).Alive {
			return errors.New("node1 has not met node2")
		}
		return nil
	})
	putSome(t, first, "k", 5)
	s.want(0, "", "rebalance", "wait")
	check(t, errors.Join(second.Close(), os.RemoveAll(config.DataDir)))
	s.Join(config)
	testcluster.Eventually(t, func() error {
		if code, output := s.ctl("fsck"); code != 0 || !strings.Contains(output, "6 records and 12 copies") {
			return errors.New(output)
		}
		return nil
	})
}

func TestAdoptRebuildsTheDirectory(t *testing.T) {
	s := startSite(t, 3, replicas(2))
	c := s.Client()
	blobs := putSome(t, c, "k", 30)
	must(c.Put(t.Context(), ns, "deleted", unseekable(nil), client.PutOptions{}))
	must(c.Delete(t.Context(), ns, []string{"deleted"}, client.DeleteOptions{}))
	s.want(0, "Nothing is left", "rebalance", "wait")
	must(s.Nodes[0].Backend().Home.Edit(t.Context(), directory.Edit{
		Namespace: ns, Keys: len(blobs),
		Key: func(i int) placement.Key { return must(placement.ParseKey(blobs[i].Key)) },
		Change: func(_ *directory.Draft, _ int, r *record.Record) bool {
			*r = record.Record{Key: r.Key}
			return true
		},
	}))
	s.want(1, "0 records and 62 copies, and found 62 unknown", "fsck", "--deep", "--repair")
	s.want(0, "nothing wrong", "fsck", "--adopt", "-n", "another")
	s.want(0, "", "rebalance", "pause") // or it would copy what the next node is about to offer
	s.want(0, "31 records and 62 copies, and mended 62", "fsck", "--adopt")
	s.want(0, "nothing wrong", "fsck", "--deep")
	wantAll(t, c, blobs)
	_, err := c.Stat(t.Context(), ns, "deleted")
	wantError(t, "an object that had been deleted", err, client.ErrNotFound)
}

func TestAFullClusterSaysSo(t *testing.T) {
	config := replicas(1)
	config.Capacity = 100_000
	c := startSite(t, 1, config).Client()
	for _, size := range []int{200_000, 2 << 20} {
		_, err := c.Put(t.Context(), ns, "k", unseekable(content("k", size)), client.PutOptions{})
		wantError(t, "a put without room", err, client.ErrFull)
	}
	must(c.Put(t.Context(), ns, "k", unseekable(content("k", 1000)), client.PutOptions{}))
}

func TestWritingAgainWhatOnlyADeadNodeHas(t *testing.T) {
	s := startSite(t, 1, replicas(1))
	blobs, file := putSome(t, s.Client(), "k", 1), filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, content("file", 300_000), 0o600))
	s.want(0, "", "file", "put", file, "--name", "backup")
	s.want(0, "", "-n", "own", "place", "k", "1")
	s.want(0, "", "config", "set", "tolerance", "1")
	s.want(0, "", "rebalance", "pause")
	s.join("node2")
	c := s.Client(s.Addrs()[1])
	check(t, s.Nodes[0].Close())

	testcluster.Eventually(t, func() error {
		if _, err := c.PutBatch(t.Context(), ns, blobs); !errors.Is(err, client.ErrUnavailable) {
			return fmt.Errorf("a put of bytes that cannot be read gave %w", err)
		}
		return nil
	})
	s.want(3, "nodes that are away", "file", "put", file, "--name", "second")
	s.want(0, "exists", "-n", "own", "reserve", "k", "1")
	s.want(0, "", "config", "set", "down-after", "1s")
	testcluster.Eventually(t, func() error {
		if code, output := s.ctl("-n", "own", "reserve", "k", "1"); code != 3 {
			return fmt.Errorf("a reserve of a key on a node that is down gave %s", output)
		}
		return nil
	})

	s.want(0, "", "node", "remove", "node1", "--lost", "--yes")
	must(c.PutBatch(t.Context(), ns, blobs))
	wantAll(t, c, blobs)
	s.want(0, "", "file", "put", file, "--name", "backup")
	s.want(0, string(content("file", 300_000)), "file", "get", "backup")
}
