package placement

import (
	"cmp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
)

// choiceTable maps the hash for one place in the candidate list to a node.
type choiceTable struct {
	hashIndex uint
	slots     *slotTable  // nil if the group is empty
	group     []contender // those who contend for the slots
	everyone  []contender
}

// slotBits says where in a key's hash the table's 16 bits are.
func (t *choiceTable) slotBits() (word int, shift uint) {
	return int(1 + t.hashIndex/slotsPerWord), t.hashIndex % slotsPerWord * 16
}

// lazyTables are built on first use, as most changes to a map leave them as
// they were and some maps are never used.
type lazyTables struct {
	once  sync.Once
	built atomic.Pointer[[]choiceTable]
	// latest is built, or until then the tables of an earlier map, or nil.
	latest atomic.Pointer[[]choiceTable]
}

// successor returns tables that will start from those of l, which may be nil.
func (l *lazyTables) successor() *lazyTables {
	next := new(lazyTables)
	if l != nil {
		next.latest.Store(l.latest.Load())
	}
	return next
}

// tables lists the tables in candidate order: the first choice for every
// replica, then the second, and so on.
func (t *Topology) tables() []choiceTable {
	if built := t.lazy.built.Load(); built != nil {
		return *built
	}
	return t.buildTables()
}

func (t *Topology) buildTables() []choiceTable {
	t.lazy.once.Do(func() {
		earlier := map[uint]choiceTable{}
		for _, table := range *cmp.Or(t.lazy.latest.Load(), new([]choiceTable)) {
			earlier[table.hashIndex] = table
		}
		tables := make([]choiceTable, t.m.Choices*t.m.Replicas)
		var builders sync.WaitGroup
		for i := range tables {
			builders.Go(func() {
				table := t.newChoiceTable(i%t.m.Replicas, i/t.m.Replicas)
				table.slots = newSlotTable(table.group, earlier[table.hashIndex])
				tables[i] = table
			})
		}
		builders.Wait()
		t.lazy.latest.Store(&tables)
		t.lazy.built.Store(&tables)
	})
	return *t.lazy.built.Load()
}

// newChoiceTable salts the contenders by replica and choice, so that changing
// the number of replicas keeps the other tables.
func (t *Topology) newChoiceTable(replica, choice int) choiceTable {
	hashIndex := replica*t.m.Choices + choice
	table := choiceTable{hashIndex: uint(hashIndex)}
	domain := t.reducer.Reduce(0, "slots/"+strconv.Itoa(hashIndex))
	for i, n := range t.m.Nodes {
		if n.State != Active {
			continue
		}
		salt := t.tabulation.Word(0, t.reducer.Reduce(domain, n.Name))
		c := contender{index: uint16(i), salt: salt, capacity: n.Capacity}
		table.everyone = append(table.everyone, c)
		if t.m.Layout == Shared || n.Group == choice {
			table.group = append(table.group, c)
		}
	}
	return table
}

// newSlotTable gives each slot the winner of its [rendezvous], or returns nil if
// nobody contends. The earlier table, which may be empty, only saves work.
func newSlotTable(contenders []contender, earlier choiceTable) *slotTable {
	if len(contenders) == 0 {
		return nil
	}
	// stayed is by node index.
	stayed := make([]*contender, int(contenders[len(contenders)-1].index)+1)
	var newcomers []contender
	for i, c := range contenders {
		at, found := slices.BinarySearchFunc(earlier.group, c, byIndex)
		if found && earlier.group[at] == c {
			stayed[c.index] = &contenders[i]
		} else {
			newcomers = append(newcomers, c)
		}
	}
	table, all, entrants := new(slotTable), newSieve(contenders), newSieve(newcomers)
	for i := range table {
		slot := uint16(i)
		if 2*len(newcomers) > len(contenders) || int(earlier.slots[slot]) >= len(stayed) || stayed[earlier.slots[slot]] == nil {
			table[slot] = all.winner(slot).index
			continue
		}
		// The holder has beaten everybody else who stayed.
		holder := stayed[earlier.slots[slot]]
		table[slot] = holder.index
		if len(newcomers) > 0 {
			table[slot] = duel(*holder, entrants.winner(slot), slot)
		}
	}
	return table
}

func byIndex(a, b contender) int { return cmp.Compare(a.index, b.index) }

func duel(a, b contender, slot uint16) uint16 {
	if a.index > b.index {
		a, b = b, a
	}
	return rendezvous([]contender{a, b}, slot)
}

// sieve holds a rendezvous among many by first picking out the few whose score
// can be under a bar. If none of those is under it after all, everybody takes part.
type sieve struct {
	contenders []contender
	// The bar is a score for the largest capacity, and limits has it for each contender.
	bar, largest uint64
	limits       []sieveLimit
	passed       []contender
}

type sieveLimit struct{ salt, score uint64 }

// sievePasses is about how many pass. One slot in 2^sievePasses needs everybody.
const sievePasses = 6

func newSieve(contenders []contender) *sieve {
	s, total := &sieve{contenders: contenders}, 0.0
	if len(contenders) < 3*sievePasses {
		return s
	}
	for _, c := range contenders {
		s.largest, total = max(s.largest, c.capacity), total+float64(c.capacity)
	}
	// Floating point is safe here: any bar gives the same winners, and limits are rounded up.
	s.bar = uint64(sievePasses << logFractionBits * float64(s.largest) / total)
	for _, c := range contenders {
		s.limits = append(s.limits, sieveLimit{c.salt, uint64(float64(s.bar)*float64(c.capacity)/float64(s.largest)) + 2})
	}
	return s
}

func (s *sieve) winner(slot uint16) contender {
	s.passed = s.passed[:0]
	for i := nextUnderLimit(s.limits, 0, slot); i < len(s.limits); i = nextUnderLimit(s.limits, i+1, slot) {
		s.passed = append(s.passed, s.contenders[i])
	}
	if len(s.passed) > 0 {
		if best, score := contest(s.passed, slot); ratioLess(score, best.capacity, s.bar, s.largest) {
			return *best
		}
	}
	best, _ := contest(s.contenders, slot)
	return *best
}

// nextUnderLimit is the inner loop, apart so that it keeps its values in registers.
//
//go:noinline
func nextUnderLimit(limits []sieveLimit, from int, slot uint16) int {
	offset := slotOffset(slot)
	for i, l := range limits[from:] {
		if scoreFloor(mix(l.salt+offset)) < l.score {
			return from + i
		}
	}
	return len(limits)
}
