package placement

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// Every byte is tried at every place of a word, and at the end.
func TestKeyScanningAgreesWithTheStandardLibrary(t *testing.T) {
	topology := mustTopology(t, mapOf(Shared, 1, 2, 0, 1))
	for _, length := range []int{1, 7, 8, 9, 17, 32, 40, 64, 128} {
		for at := range length {
			if at > 17 && at < length-9 {
				continue
			}
			for b := range 256 {
				raw := []byte(strings.Repeat("09afAF5c3", 15)[:length])
				raw[at] = byte(b)
				text, want := string(raw), string(raw)
				if digest, err := hex.DecodeString(text); err == nil && isDigestLength(length) {
					want = "\x00" + string(digest)
				} else if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
					want = ""
				}
				key, err := ParseKey(text)
				if key.binary != want || (err != nil) != (want == "") {
					t.Fatalf("ParseKey(%q) = %q, %v", text, key.binary, err)
				}
				if binary, appendErr := AppendBinary([]byte("+"), text); string(binary) != "+"+want || (appendErr != nil) != (err != nil) {
					t.Fatalf("AppendBinary(%q) = %q, %v", text, binary, appendErr)
				}
				if twin := new(digestBuffer); isDigestLength(length) {
					if ok := decodeDigestPortably(twin, text); ok != key.IsDigest() || ok && string(twin[:len(want)]) != want {
						t.Fatalf("decodeDigestPortably(%q) = %v, %x", text, ok, twin)
					}
				}
				got, textErr := topology.In("ns").FingerprintText(text)
				if (textErr != nil) != (err != nil) || err == nil && got != topology.Fingerprint("ns", key) {
					t.Fatalf("FingerprintText(%q) = %x, %v", text, got, textErr)
				}
			}
		}
	}
}

func TestFromKeyToCandidatesAllocatesNothing(t *testing.T) {
	topology, ids := mustTopology(t, mapOf(Shared, 2, 2, 2, 1, 2, 3, 4, 5)), make([]NodeID, 0, 4)
	for _, text := range []string{"k", "photos/köln.jpg", strings.Repeat("a0", 64)} {
		if n := testing.AllocsPerRun(10, func() {
			f, _ := topology.In(DefaultNamespace).FingerprintText(text)
			topology.Candidates(ids, f)
		}); n > 0 {
			t.Errorf("%s: %v allocations", text, n)
		}
	}
}

// Tables are sieved, and patched from one map to the next. Neither may show.
func TestTablesHoldThePlainRendezvousAfterAnyChanges(t *testing.T) {
	const seed = 1
	random := rand.New(rand.NewPCG(seed, 0))
	m, topology := mapOf(Grouped, 1, 2, 0), new(Topology)
	join := func(n int) {
		for range n {
			id := 1
			if len(m.Nodes) > 0 {
				id = int(m.Nodes[len(m.Nodes)-1].ID) + 1
			}
			m.Nodes = append(m.Nodes, Node{ID: NodeID(id), Name: fmt.Sprint("n", id), Capacity: 1 + random.Uint64N(1<<40), State: Active})
		}
	}
	for step, change := range []func(){
		func() { join(60) }, // the second group is empty
		func() { join(1) },
		func() { m.Nodes[60].State = Removed },
		func() { m.Nodes[3].State, m.Nodes[4].Group = Draining, 1; join(2) },
		func() { m.Nodes[3].State = Active; m.Nodes[5].Capacity *= 8; m.Nodes[6].Capacity /= 8 },
		func() { join(25) },
		func() { m.Layout, m.Replicas = Shared, 2 },
		func() { m.Nodes[7].Capacity, m.Nodes[8].Capacity, m.Replicas = maxCapacity, 1, 1 },
		func() { m.Nodes = slices.Delete(m.Nodes, 7, 8) },
		func() { m.Seed[0]++ },
	} {
		change()
		var err error
		if topology, err = topology.With(m); err != nil {
			t.Fatal(err)
		}
		for i, table := range topology.tables() {
			for slot := 0; slot < slotCount && table.slots != nil; slot += 7 {
				if want := rendezvous(table.group, uint16(slot)); table.slots[slot] != want {
					t.Fatalf("seed %d, step %d, table %d: slot %d has %d, want %d", seed, step, i, slot, table.slots[slot], want)
				}
			}
		}
	}
}

// Avoiding a node that does not exist only turns the chooser's shortcut off.
func TestTheChoosersShortcutChangesNoChoice(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		topology := mustTopology(t, mapOf(Shared, 1+random.IntN(3), 2, random.IntN(5), 900, 900, 900, 2000, 2000, 4000, 900))
		dead := NodeID(random.IntN(10))
		short, long := chooserWith(topology, nil, dead), chooserWith(topology, nil, dead)
		for range 1500 { // until all are full
			f, size := Fingerprint(random.Uint64()), 10*random.Uint64N(3)
			got, _ := short.Choose(nil, f, size, nil)
			if want, _ := long.Choose(nil, f, size, []NodeID{99}); !slices.Equal(got, want) {
				t.Fatalf("seed %d: chose %v, want %v", seed, got, want)
			}
		}
	}
}

func TestTheShortcutForOneReplicaGivesTheSameCandidates(t *testing.T) {
	for _, layout := range []Layout{Shared, Grouped} {
		for _, choices := range []int{1, 2} {
			for _, capacities := range [][]uint64{{}, {1}, {1, 1}, {1, 1000, 3}, {1, 2, 3, 4, 5, 6, 7}} {
				topology := mustTopology(t, mapOf(layout, 1, choices, 2, capacities...))
				for f := range Fingerprint(2000) {
					got, want := topology.candidates(make([]uint16, 0, 2), f), topology.anyCandidates(make([]uint16, 0, 2), f)
					if !slices.Equal(got, want) {
						t.Fatalf("%v, %d choices of %v: fingerprint %d gives %v, not %v", layout, choices, capacities, f, got, want)
					}
				}
			}
		}
	}
}
