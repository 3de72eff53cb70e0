//go:build unix && long

package e2e

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/placer/placer/client"
)

// chunks returns n objects with digest keys and log-normal sizes, of mean
// 64 KiB. A series is the same on each run, and shares no key with another.
func chunks(series, n int) []client.Object {
	const sigma = 0.8
	random := rand.New(rand.NewPCG(uint64(series), 0))
	objects := make([]client.Object, n)
	for i := range objects {
		digest := sha256.Sum256(binary.BigEndian.AppendUint64(nil, uint64(series)<<32|uint64(i)))
		size := (64 << 10) * math.Exp(sigma*random.NormFloat64()-sigma*sigma/2)
		objects[i] = client.Object{Key: hex.EncodeToString(digest[:]), Size: uint64(size)}
	}
	return objects
}

func place(t testing.TB, c *client.Client, objects []client.Object) []client.Placement {
	t.Helper()
	placements, err := c.Place(t.Context(), "", objects)
	if err != nil {
		t.Fatal(err)
	}
	return placements
}

// store reserves and commits new objects, as a dedup store does.
func store(t testing.TB, c *client.Client, objects []client.Object) ([]client.Placement, error) {
	placements, err := c.Reserve(t.Context(), "", objects)
	if err != nil {
		return nil, err
	}
	reservations := make([]client.Reservation, len(placements))
	for i, p := range placements {
		reservations[i] = client.Reservation{Key: p.Key, Generation: p.Generation}
	}
	outcomes, err := c.Commit(t.Context(), "", reservations)
	if i := slices.IndexFunc(outcomes, func(o client.Outcome) bool { return o.Status != client.Committed }); err == nil && i >= 0 {
		err = fmt.Errorf("the commit gave %+v", outcomes[i])
	}
	return placements, err
}

// wantStored checks that each placement is stored just as its writer was told.
func wantStored(t testing.TB, c *client.Client, placements []client.Placement) {
	t.Helper()
	keys := make([]string, len(placements))
	for i, p := range placements {
		keys[i] = p.Key
	}
	records, err := c.Locate(t.Context(), "", keys)
	if err != nil {
		t.Fatal(err)
	}
	for i, r := range records {
		p := placements[i]
		sameHolders := slices.Equal(slices.Sorted(slices.Values(r.Nodes)), slices.Sorted(slices.Values(p.Nodes)))
		if r.State != client.StateStored || r.Size != p.Size || r.Generation != p.Generation || !sameHolders {
			t.Fatalf("the writer was told %+v, and locate gives %+v", p, r)
		}
	}
}

// scaled returns full, or a tenth of it under -short.
func scaled(full int) int {
	if testing.Short() {
		return full / 10
	}
	return full
}
