package placement

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Clusters depend on the values in this file. If one changes, mend the code and never the value.

func TestGoldenPartitions(t *testing.T) {
	for _, c := range []struct {
		namespace  Namespace
		key        string
		partitions int
		want       string // fingerprint, partition, hash within it
	}{
		{"default", "a", 32, "32870465dfea89a4 24 d6d27984"},
		{"other", "a", 32, "4ab4878d16008e0f 20 a041c5c6"},
		{"default", "photos/猫.jpg", 1, "70e347d8fb90252b 0 c4d7f7d1"},
		{"default", "photos/猫.jpg", 1000, "70e347d8fb90252b 790 c4d7f7d1"},
		{"default", "D41D8CD98F00B204E9800998ECF8427E", 32, "a0622d9d336ecd16 18 7a06dd30"},
		{"chunks", strings.Repeat("ab", 32), 1024, "3a5ac4fa51181ce9 843 cfa8b878"},
		{"default", strings.Repeat("k", MaxKeyLength), 7, "ce9a5bf3db0758e6 3 ae51f690"},
	} {
		m := mapOf(Shared, 1, 2, 0)
		m.Partitions = c.partitions
		topology := mustTopology(t, m)
		f := topology.Fingerprint(c.namespace, mustKey(t, c.key))
		partition, within := topology.Partition(f)
		if got := fmt.Sprintf("%016x %d %08x", f, partition, within); got != c.want {
			t.Errorf("%s/%.40s: got %q, want %q", c.namespace, c.key, got, c.want)
		}
	}
}

func TestGoldenCandidates(t *testing.T) {
	const tib = 1 << 40
	equal := func(n int) []uint64 { return slices.Repeat([]uint64{tib}, n) }
	leaving := mapOf(Shared, 2, 2, 3, equal(7)...)
	leaving.Nodes[1].State, leaving.Nodes[3].State = Draining, Removed
	for _, c := range []struct {
		name string
		m    Map
		want string // the candidates of key0, and a digest of those of key0 to key1999
	}{
		{"shared", mapOf(Shared, 1, 2, 0, equal(10)...), "[7 6] ac8dbc61da163eb7"},
		{"grouped", mapOf(Grouped, 1, 2, 0, equal(10)...), "[7 6] dc91579c48c55f4b"},
		{"mixed disks", mapOf(Shared, 1, 3, 0, tib, tib, 2*tib, 2*tib, 4*tib), "[5 3 4] bebf0bdf4c3bece1"},
		{"zones", mapOf(Shared, 3, 2, 3, equal(12)...), "[7 2 9 11 10 6] 77a5f70efecb5efc"},
		{"grouped zones", mapOf(Grouped, 3, 2, 4, equal(13)...), "[11 9 6 12 10 2] f3336b00d7f1a20f"},
		{"fewer zones than replicas", mapOf(Shared, 3, 2, 2, equal(8)...), "[7 2 8 6 1 4] 1734e4a709440f33"},
		{"skewed", mapOf(Shared, 2, 2, 0, maxCapacity, 1, 2, 3, tib), "[1 5 3 4] f6934b3755fed4f2"},
		{"grouped and skewed", mapOf(Grouped, 2, 2, 2, 1000*tib, tib, tib, 1, 5), "[1 4 2 3] 85b7e6484c814e45"},
		{"an empty group", mapOf(Grouped, 1, 4, 0, equal(3)...), "[1 2 3] 53ca86e1e1a5aa26"},
		{"two nodes", mapOf(Shared, 3, 2, 0, equal(2)...), "[2 1] 4ef2bc3e8f6ea352"},
		{"one node", mapOf(Grouped, 2, 2, 0, 1), "[1] cbfe683ee03fe2dc"},
		{"draining and removed", leaving, "[7 5 6 1] 2a41ead46b14e2ac"},
	} {
		if got := goldenCandidates(t, mustTopology(t, c.m)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestGoldenLogarithms(t *testing.T) {
	var all []byte
	for u := range uint64(1 << 16) {
		all = binary.BigEndian.AppendUint64(all, negativeLog2(mix(u)>>(u%64)))
	}
	if got, want := fmt.Sprintf("%.8x", sha256.Sum256(all)), "28881e7978b033ee"; got != want {
		t.Errorf("digest: got %q, want %q", got, want)
	}
}

func TestGoldenCandidatesInClasses(t *testing.T) {
	const tib = 1 << 40
	sizes := slices.Repeat([]uint64{tib, 2 * tib, 4 * tib}, 4)
	for _, c := range []struct {
		name   string
		m      Map
		policy Policy
		want   string // as in TestGoldenCandidates
	}{
		{"one copy", mapOf(Shared, 2, 2, 0, sizes...), Policy{1, "ssd"}, "[12 6] dcc74f10aec112ec"},
		{"zones", mapOf(Shared, 1, 2, 3, sizes...), Policy{3, "hdd"}, "[7 9 5 11 1 3] b6458c0dbe43fe8e"},
		{"grouped", mapOf(Grouped, 1, 2, 3, sizes...), Policy{3, "hdd"}, "[7 9 5 11 1 3] b6458c0dbe43fe8e"},
		{"two of four zones", mapOf(Shared, 1, 2, 4, sizes...), Policy{3, "ssd"}, "[12 6 8 2 10 4] f8f422278a220d21"},
		{"no node", mapOf(Shared, 1, 2, 0, sizes...), Policy{2, "tape"}, "[] 48938983f523b264"},
	} {
		if got := goldenCandidates(t, mustTopology(t, classed(c.m, "hdd", "ssd")).For(c.policy)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func goldenCandidates(t *testing.T, topology *Topology) string {
	sum := sha256.New()
	candidates := func(i int) []NodeID {
		return topology.Candidates(nil, topology.Fingerprint(DefaultNamespace, mustKey(t, fmt.Sprint("key", i))))
	}
	for i := range 2000 {
		_, _ = fmt.Fprintln(sum, candidates(i))
	}
	return fmt.Sprintf("%v %.8x", candidates(0), sum.Sum(nil))
}
