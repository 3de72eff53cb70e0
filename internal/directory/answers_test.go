package directory

import (
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
)

// importWithTasks gives the key "k" holders 1 and 2, with a confirmation of 2 and a copy to 3 in a mover's hands.
func importWithTasks(t *testing.T) (*testHome, record.Position) {
	h := newWorld(t, 1, 2).home()
	h.updateMap(func(m *cluster.Map) { m.Member(1).HasDropped, m.Member(2).HasDropped = true, true })
	position := h.expect(Import, item("k", 1, 2), Imported).Generation
	h.edit("k", func(r *record.Record) bool {
		r.Tasks = []record.Task{
			{Op: record.Confirm, Node: 2, Position: position, Size: testSize, Issued: true},
			{Op: record.Copy, Node: 3, Position: position, Size: testSize, Issued: true},
		}
		return true
	})
	return h, position
}

func TestAnUploadOutdatesWhatMoversHaveSeen(t *testing.T) {
	h, handedOut := importWithTasks(t)
	h.expect(Commit, life("k", h.expect(Reserve, item("k"), Pending).Generation), Committed)
	h.edit("k", func(r *record.Record) bool {
		if r.TaskOn(2) != nil || r.TaskOn(3).Position <= handedOut {
			t.Errorf("an answer about position %d would still count: %+v", handedOut, r)
		}
		return false
	})
}

func TestARollbackOutdatesWhatMoversHaveSeen(t *testing.T) {
	h, _ := importWithTasks(t)
	h.updateMap(func(m *cluster.Map) { m.Member(2).RolledBackAt, m.Member(3).RolledBackAt = m.Tick(), m.Tick() })
	h.edit("k", func(r *record.Record) bool {
		if r.TaskOn(2) != nil || !r.TaskOn(3).Reissued || r.Trust(3) != record.Doubted {
			t.Errorf("an answer from before would still confirm a copy: %+v", r)
		}
		return false
	})
}
