package client_test

import (
	"errors"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestDeleteGenerationsSparesTheNextLife(t *testing.T) {
	c := testcluster.Start(t, 2, node.Config{}).Client()
	place := func() client.Reservation {
		t.Helper()
		placed, err := c.Place(t.Context(), "", []client.Object{{Key: "a", Size: 1}})
		if err != nil {
			t.Fatal(err)
		}
		return client.Reservation{Key: "a", Generation: placed[0].Generation}
	}
	remove := func(life client.Reservation, want client.Status) {
		t.Helper()
		got, err := c.DeleteGenerations(t.Context(), "", []client.Reservation{life}, client.DeleteOptions{})
		if err != nil || got[0].Status != want {
			t.Fatalf("deleting %v gave %v, %v; want %s", life, got, err, want)
		}
	}
	first := place()
	remove(first, client.Deleted)
	remove(first, client.Missing)
	second := place()
	remove(first, client.Stale)
	if _, err := c.DeleteGenerations(t.Context(), "", []client.Reservation{{Key: "a"}}, client.DeleteOptions{}); !errors.Is(err, client.ErrInvalid) {
		t.Fatalf("generation 0 gave %v", err)
	}
	remove(second, client.Deleted)
}
