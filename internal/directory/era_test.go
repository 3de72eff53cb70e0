package directory

import (
	"errors"
	"testing"

	"github.com/placer/placer/cluster"
)

func TestHeadsAreCheckedThoughTheMapHasJustChanged(t *testing.T) {
	w := journalWorld(t, 1)
	writer, bystander := w.home(), w.home()
	writer.updateMap(func(m *cluster.Map) { m.Settings.Paused = true })
	w.check(bystander.CheckHeads(t.Context()))

	bystander.Publish(0, 1000, nil)
	writer.updateMap(func(m *cluster.Map) { m.Settings.Paused = false })
	if err := bystander.CheckHeads(t.Context()); !errors.Is(err, cluster.ErrWrongEtcd) {
		t.Errorf("a log that ends before what was seen gave %v", err)
	}
}
