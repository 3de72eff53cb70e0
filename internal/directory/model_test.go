package directory

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

var modelSeed = flag.Uint64("model.seed", 1, "the seed for the random run against a model")

// modelKey is what one key should be. Holders and generations are the
// directory's to choose, so it learns them, and then holds it to them.
type modelKey struct {
	status     Status
	size       uint64
	generation record.Position
	holders    ids
	// moved means that this life has lost a holder. trust has those imported since.
	moved bool
	trust map[placement.NodeID]record.Trust
}

// apply returns the status that the directory should have given. beforeCall is the key's generation when the call began.
func (m *modelKey) apply(verb Verb, it Item, beforeCall record.Position, got Result) (Status, error) {
	begin := func(state, answer Status) (Status, error) {
		if got.Generation <= m.generation || verb == Import && !sameNodes(got.Holders, it.Nodes) || verb != Import && len(got.Holders) != 2 {
			return 0, errors.New("a new life needs a new generation and the right holders")
		}
		if verb == Reserve && slices.Contains(got.Holders, it.Nodes[0]) {
			return 0, errors.New("a new life is on the node that failed its writer")
		}
		*m = modelKey{state, it.Size, got.Generation, slices.Clone(got.Holders), false, map[placement.NodeID]record.Trust{}}
		return answer, nil
	}
	holderFailed := verb == Reserve && slices.Contains(m.holders, it.Nodes[0])
	writes := verb == Reserve || verb == Place || verb == Import
	switch {
	case verb == Locate:
		return m.status, nil
	case writes && m.status != Missing && m.size != it.Size:
		return Conflict, nil
	case verb == Import && (m.status == Missing || m.status == Pending):
		return begin(Stored, Imported)
	case verb == Import && !slices.Contains(m.holders, it.Nodes[0]):
		if m.moved && m.status == Stored {
			return Stale, nil
		}
		if m.moved {
			m.trust[it.Nodes[0]] = record.Doubted
		}
		m.status, m.holders = Stored, append(m.holders, it.Nodes[0])
		return Imported, nil
	case writes && verb != Import && m.status == Stored && m.trust[m.holders[0]] != record.Confirmed: // it was lost, so that is its one holder
		if holderFailed {
			return Unavailable, nil
		}
		if m.trust[m.holders[0]] == record.Doubted {
			if got.Generation <= m.generation {
				return 0, errors.New("another upload needs a new generation")
			}
			m.generation, m.trust[m.holders[0]] = got.Generation, record.Rewriting
		}
		if verb == Place {
			clear(m.trust)
			return Placed, nil
		}
		return Pending, nil
	case writes && m.status == Stored:
		return Exists, nil
	case verb == Reserve && (len(m.holders) == 0 || holderFailed && m.generation == beforeCall):
		return begin(Pending, Reserved)
	case verb == Reserve:
		return Pending, nil
	case verb == Place && len(m.holders) == 0:
		return begin(Stored, Placed)
	case verb == Place:
		m.status = Stored
		return Placed, nil
	case verb == Commit && (len(m.holders) == 0 || it.Generation != m.generation):
		return Stale, nil
	case verb == Commit:
		if m.status = Stored; m.trust[m.holders[0]] == record.Rewriting {
			clear(m.trust)
		}
		return Committed, nil
	case verb == Delete && m.status != Missing && it.Generation != 0 && it.Generation != m.generation:
		return Stale, nil
	case verb == Delete && m.status != Missing:
		m.status, m.holders = Missing, nil
		return Deleted, nil
	case verb == Forget && slices.Contains(m.holders, it.Nodes[0]):
		if m.holders = slices.DeleteFunc(m.holders, func(id placement.NodeID) bool { return id == it.Nodes[0] }); len(m.holders) == 0 && m.status == Stored {
			m.status = Lost
		}
		m.moved = true
		return Forgotten, nil
	default:
		return Missing, nil
	}
}

func TestRandomRunAgainstAModel(t *testing.T) { runAgainstAModel(t, false) }

func TestRandomRunWithJournals(t *testing.T) { runAgainstAModel(t, true) }

func runAgainstAModel(t *testing.T, journals bool) {
	const partitions = 3
	t.Logf("-model.seed %d", *modelSeed)
	random := rand.New(rand.NewPCG(*modelSeed, 0))
	w := newWorld(t, partitions, 2)
	w.journals = journals
	homes := []*testHome{w.home(), w.home()}
	var h *testHome
	lent := 0
	model := slices.Repeat([]modelKey{{status: Missing}}, 20)
	seen := map[Status]int{}
	var rewritten [partitions]uint64
	for step := range 500 {
		// A journal grows only while its home is left alone.
		if h == nil || !journals || random.IntN(5) == 0 {
			if h = homes[random.IntN(len(homes))]; journals {
				h.becomeBusy()
			}
		}
		switch random.IntN(100) {
		case 0:
			homes[random.IntN(len(homes))] = w.home()
		case 1, 2, 3:
			p := placement.Partition(random.IntN(partitions))
			if err := h.Checkpoint(t.Context(), p); !errors.Is(err, etcdlog.ErrOvertaken) {
				w.check(err)
			}
			rewritten[p] = h.Seen(p)
		case 4:
			h.onNextAppend(func(send func() error) error { return errors.Join(send(), errTimedOut) })
		}
		r := request([]Verb{Locate, Reserve, Commit, Place, Delete, Import, Forget, Forget}[random.IntN(8)])
		if !r.Verb.Repeatable() {
			// Planned from before a rewrite, its outcome would be unknown. Gossip tells a home to catch up.
			for p, position := range rewritten {
				h.Publish(placement.Partition(p), position, nil)
			}
		}
		var keys []int
		for range 1 + random.IntN(6) {
			k := random.IntN(len(model))
			it := sized(fmt.Sprint("key", k), testSize+random.Uint64N(8)/7, placement.NodeID(1+random.IntN(4)))
			it.Generation = model[k].generation - record.Position(random.IntN(2))
			if r.Verb == Delete && random.IntN(2) == 0 {
				it.Generation = 0 // whichever life it is
			}
			r.Items, keys = append(r.Items, it), append(keys, k)
		}
		results, _, err := h.Apply(t.Context(), r)
		w.check(err)
		if len(w.journalKeys()) > 0 {
			lent++
		}
		before := slices.Clone(model)
		for i, got := range results {
			m := &model[keys[i]]
			want, err := m.apply(r.Verb, r.Items[i], before[keys[i]].generation, got)
			if want == Unavailable && got.Status == want {
				continue // a refusal names no holders
			}
			if err != nil || got.Status != want || !sameNodes(got.Holders, m.holders) || m.status != Missing && (got.Generation != m.generation || got.Size != m.size) {
				t.Fatalf("step %d: verb %d on %+v gave %+v; want status %d and %+v (%v)", step, r.Verb, r.Items[i], got, want, *m, err)
			}
			seen[got.Status]++
		}
	}
	if journals && lent < 100 || !journals && lent > 0 {
		t.Errorf("there was a journal after %d steps", lent)
	}
	for status := Missing; status <= Forgotten; status++ {
		if seen[status] == 0 && status != Used {
			t.Errorf("the run never met status %d", status)
		}
	}

	var want [5]record.Count
	for _, m := range model {
		for _, id := range m.holders {
			want[id].Add(record.Count{Objects: 1, Bytes: m.size})
		}
	}
	for _, h := range append(homes, w.home()) {
		summaries, err := h.Summaries(t.Context(), []placement.Partition{0, 1, 2})
		w.check(err)
		var sum record.Tally
		for _, s := range summaries {
			sum.Add(s.Tally)
		}
		for id := range placement.NodeID(len(want)) {
			if got := sum.Node(id).Held(); got != want[id] {
				t.Errorf("node %d is credited with %+v, want %+v", id, got, want[id])
			}
		}
	}
}
