package cluster

import (
	"fmt"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/etcdtest"
	"github.com/placer/placer/placement"
)

func TestAFullMapTakesNothingNewButStillChanges(t *testing.T) {
	r := newRegistry(t, etcdtest.Start(t, 0), t.TempDir(), DataDirOptions{})
	join(t, r, Declaration{Name: "first"})
	try := func(change func(*Map)) error {
		_, err := r.Update(t.Context(), func(m *Map) error {
			change(m)
			return nil
		})
		return err
	}
	longest := func(i int) placement.Namespace { return placement.Namespace(fmt.Sprintf("%0128d", i)) }
	update(t, r, func(m *Map) {
		m.Epochs = map[placement.Namespace]uint64{}
		for i := range maxEpochs {
			m.Epochs[longest(i)] = 1
		}
	})
	wantError(t, try(func(m *Map) { m.Epochs["another"]++ }), ErrRejected, "at most 4096 namespaces")

	update(t, r, func(m *Map) { m.Members[0].StoreAddr = strings.Repeat("x", maxMapBytes/2) })
	wantError(t, try(func(m *Map) { m.Add(Member{Name: "second", Capacity: 1}) }), ErrRejected, "the map is full")
	update(t, r, func(m *Map) { m.Epochs[longest(0)]++ })
	update(t, r, func(m *Map) { m.Members[0].Down = true })
}
