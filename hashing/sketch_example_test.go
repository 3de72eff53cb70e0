package hashing_test

import (
	"fmt"
	"log"

	"github.com/placer/placer/hashing"
)

// Two files of 9,000 chunks share 8,000, so their similarity is 0.8.
func ExampleSketch_Compare() {
	var seed hashing.Seed
	before, after := hashing.NewSketcher(seed, 256), hashing.NewSketcher(seed, 256)
	for i := range 9000 {
		before.Add(fmt.Sprint("chunk ", i))
		after.Add(fmt.Sprint("chunk ", i+1000))
	}
	similarity, err := before.Sketch().Compare(after.Sketch())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.2f ± %.2f\n", similarity.Jaccard, similarity.Margin)
	// Output: 0.83 ± 0.05
}
