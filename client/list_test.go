package client_test

import (
	"testing"

	"github.com/placer/placer/client"
)

// A partition's pages keep coming after the call that found its home has returned.
func TestAListingOfManyPagesFromOtherNodesIsWhole(t *testing.T) {
	c, _ := startStores(t)
	objects := chunksNamed("a key that is long enough to fill many pages", 30_000)
	if _, err := c.Place(t.Context(), "", objects); err != nil {
		t.Fatal(err)
	}
	listed := 0
	for _, err := range c.List(t.Context(), "", client.ListOptions{}) {
		if err != nil {
			t.Fatal(err)
		}
		listed++
	}
	if listed != len(objects) {
		t.Errorf("it listed %d of %d keys", listed, len(objects))
	}
}
