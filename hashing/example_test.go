package hashing_test

import (
	"fmt"
	"log"

	"github.com/placer/placer/hashing"
)

// Everybody who has the seed sends a key to the same two of 100 bins.
func Example() {
	seed, err := hashing.ParseSeed("2a")
	if err != nil {
		log.Fatal(err)
	}
	reducer, tabulation := hashing.NewReducer(seed), hashing.NewTabulation(seed, 1)

	word := tabulation.Word(0, reducer.Reduce(0, "photos/cat.jpg"))
	// The halves of a word are independent hashes.
	fmt.Println(word>>32*100>>32, word&(1<<32-1)*100>>32)
	// Output: 25 36
}
