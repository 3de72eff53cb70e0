package placement_test

import (
	"fmt"
	"log"
	"time"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/placement"
)

// An object goes to the less full of its two candidates.
func Example() {
	m := placement.Map{Seed: hashing.Seed{31: 42}, Choices: 2, Layout: placement.Shared, Partitions: 32, Replicas: 1}
	for i, name := range []string{"a", "b", "c", "d"} {
		m.Nodes = append(m.Nodes, placement.Node{ID: placement.NodeID(i + 1), Name: name, Capacity: 1 << 40, State: placement.Active})
	}
	topology, err := placement.NewTopology(m)
	if err != nil {
		log.Fatal(err)
	}
	key, err := placement.ParseKey("photos/cat.jpg")
	if err != nil {
		log.Fatal(err)
	}
	object := topology.Fingerprint(placement.DefaultNamespace, key)
	candidates := topology.Candidates(nil, object)

	chooser := placement.NewChooser(topology, time.Second)
	chooser.Observe(topology, func(id placement.NodeID) placement.Load {
		if id == candidates[0] {
			return placement.Load{Bytes: 1 << 30, Alive: true}
		}
		return placement.Load{Alive: true}
	}, 1, 0)
	holders, err := chooser.Choose(nil, object, 64<<10, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("candidates", candidates, "holders", holders)
	// Output: candidates [3 2] holders [2]
}

func ExampleParseKey() {
	for _, text := range []string{"D41D8CD98F00B204E9800998ECF8427E", "CAFE", "tab\there"} {
		if key, err := placement.ParseKey(text); err != nil {
			fmt.Println(err)
		} else {
			fmt.Println(key)
		}
	}
	// Output:
	// d41d8cd98f00b204e9800998ecf8427e
	// CAFE
	// the key has the control character U+0009 at byte 4
}
