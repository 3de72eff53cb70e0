package placement

import (
	"crypto/sha256"
	"fmt"
	"testing"
)

// benchTopology has n disks of three sizes in five zones.
func benchTopology(b *testing.B, n, replicas int) *Topology {
	m := Map{Choices: 2, Layout: Shared, Partitions: 32, Replicas: replicas}
	for i := range n {
		m.Nodes = append(m.Nodes, Node{ID: NodeID(i + 1), Name: fmt.Sprint("n", i), Zone: fmt.Sprint("z", i%5), Capacity: 4e12 << (i % 3), State: Active})
	}
	t, err := NewTopology(m)
	if err != nil {
		b.Fatal(err)
	}
	t.Candidates(nil, 0) // builds the slot tables
	return t
}

func BenchmarkKeyToFingerprint(b *testing.B) {
	t := benchTopology(b, 1, 1)
	var digests, paths [1024]string
	for i := range digests {
		digests[i], paths[i] = fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, i))), fmt.Sprintf("photos/2024/IMG_%d.jpg", i*i)
	}
	for name, keys := range map[string]*[1024]string{"digest": &digests, "path": &paths} {
		b.Run(name+"/parsed", func(b *testing.B) {
			for i := uint(0); b.Loop(); i++ {
				key, _ := ParseKey(keys[i%1024])
				t.Fingerprint(DefaultNamespace, key)
			}
		})
		b.Run(name+"/text", func(b *testing.B) {
			for i := uint(0); b.Loop(); i++ {
				if _, err := t.In(DefaultNamespace).FingerprintText(keys[i%1024]); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkCandidatesAndChoice(b *testing.B) {
	for _, replicas := range []int{1, 3} {
		t, ids := benchTopology(b, 100, replicas), make([]NodeID, 0, maxCandidates)
		b.Run(fmt.Sprint("candidates/replicas=", replicas), func(b *testing.B) {
			for i := uint64(0); b.Loop(); i++ {
				t.Candidates(ids, Fingerprint(i*0x9e3779b97f4a7c15))
			}
		})
		b.Run(fmt.Sprint("choice/replicas=", replicas), func(b *testing.B) {
			chooser := NewChooser(t, 0)
			for i := uint64(0); b.Loop(); i++ {
				if _, err := chooser.Choose(ids, Fingerprint(i*0x9e3779b97f4a7c15), 1000+i%1000, nil); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
